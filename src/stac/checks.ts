// Checks that both stamping and verifying make.
import { join } from 'node:path';
import { readDocument } from './document.js';
import { jsonFilesIn, PROOFS_FOLDER } from './files.js';
import type { Source } from './source.js';
import { type Finding, findingAt, type StacNode } from './walk.js';

/** In this tree, [a, b, c, c] has the root of [a, b, c]. `leaves` are those of `members`, in order. */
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

/** STAC documents that lie in the catalog's folder, but that no link leads to. */
export async function unlinkedDocuments<T>(source: Source, nodes: StacNode<T>[]): Promise<Finding[]> {
  if (!source.folder) return [];
  const [known, proofs] = [new Set(nodes.map(({ location }) => location)), join(source.folder, PROOFS_FOLDER)];
  const findings: Finding[] = [];
  for (const location of jsonFilesIn(source.folder)) {
    const document =
      known.has(location) || location.startsWith(proofs)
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
