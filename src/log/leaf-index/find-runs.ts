import { sameHash } from '../../formats/merkle/hash.js';
import type { Tree } from '../tree/tree.js';
import { ignoreDamage, subtreeRoot } from './leaves.js';
import { Run } from './run.js';
import type { RunFile, RunStorage } from './run-file.js';

/**
 * Returns stored runs that cover as many of the tree's first leaves as possible, in order and without a gap. They may
 * be another server's. This server's other files are deleted.
 */
export async function findRuns(storage: RunStorage, tree: Tree, tableLeaves: number): Promise<Run[]> {
  const files = await storage.openAll();
  const runs: Run[] = [];
  try {
    for (const file of files) {
      const run = await runOfTree(file, tree, tableLeaves);
      if (run) runs.push(run);
    }
  } catch (error) {
    await Promise.all(files.map((file) => file.close()));
    throw error;
  }
  runs.sort((a, b) => b.layout.parts - a.layout.parts || Number(b.file.isOwn) - Number(a.file.isOwn));
  let best: Run[] = [];
  for (const first of runs.filter(({ layout }) => layout.start === 0)) {
    const chain = chainFrom(first, runs);
    if (endOf(chain) > endOf(best)) best = chain;
  }
  await Promise.all(files.map((file) => best.some((run) => run.file === file) || file.discard()));
  return best;
}

/** Returns the number of leaves that a chain of runs covers. */
export function endOf(chain: readonly Run[]): number {
  return chain.length === 0 ? 0 : chain[chain.length - 1].layout.end;
}

/** The root shows that the run was made from the very leaves that the tree has there, whichever log or copy wrote it. */
async function runOfTree(file: RunFile, tree: Tree, tableLeaves: number): Promise<Run | undefined> {
  const found = await Run.open(file);
  if (found?.run.layout.tableLeaves !== tableLeaves || found.run.layout.end > tree.size) return;
  const root = await subtreeRoot(tree, found.run.layout).catch(ignoreDamage);
  return root && sameHash(root, found.root) ? found.run : undefined;
}

/** Only runs with the same secret have the same keys. */
function chainFrom(first: Run, runs: Run[]): Run[] {
  const alike = runs.filter(({ layout }) => layout.secret.every((word, i) => word === first.layout.secret[i]));
  const chain: Run[] = [];
  for (let run: Run | undefined = first; run; run = alike.find(({ layout }) => layout.start === endOf(chain)))
    chain.push(run);
  return chain;
}
