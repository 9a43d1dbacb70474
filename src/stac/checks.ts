// Checks that both stamping and verifying make.
import { join } from 'node:path';
import { readDocument } from './document.js';
import { jsonFilesIn, PROOFS_FOLDER } from './files.js';
import { isWithin, type Source } from './source.js';
import { type Finding, findingAt, type StacNode } from './walk.js';

/**
 * Reports members whose leaves are equal, because [a, b, c, c] has the same root as [a, b, c] in this tree. `leaves[i]`
 * is the leaf of `members[i]`.
 */
export function equalLeaves<T>(
  source: Source,
  container: StacNode<T>,
  members: StacNode<T>[],
  leaves: string[],
): Finding[] {
  const firsts = new Map<string, StacNode<T>>();
  return members.flatMap((member, i) => {
    const first = firsts.get(leaves[i]);
    if (!first) firsts.set(leaves[i], member);
    const how = first === member ? 'is linked twice' : `is equal to ${first && source.nameOf(first.location)}`;
    return first
      ? findingAt(
          source,
          member,
          'invalid',
          `it ${how} in ${source.nameOf(container.location)}, and a tree cannot hold equal leaves`,
        )
      : [];
  });
}

/** Warns of each STAC document in the catalog's folder that no link leads to. */
export async function unlinkedDocuments<T>(source: Source, nodes: StacNode<T>[]): Promise<Finding[]> {
  if (!source.folder) return [];
  const [known, proofs] = [new Set(nodes.map(({ location }) => location)), join(source.folder, PROOFS_FOLDER)];
  const findings: Finding[] = [];
  for (const location of jsonFilesIn(source.folder)) {
    const document =
      known.has(location) || isWithin(proofs, location)
        ? undefined
        : await readDocument(source, location).catch(() => undefined);
    if (document)
      findings.push(
        findingAt(
          source,
          { location, id: document.id as string },
          'uncovered',
          'no link leads to it, so the root does not cover it',
          true,
        ),
      );
  }
  return findings;
}
