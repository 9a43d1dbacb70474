import { expect, test } from 'vitest';
import { buildRelease, current } from '../support/release.js';
import { contentsOf, smallCatalog } from '../support/stac.js';

const release = await buildRelease();

test('a catalog that the release stamped is not changed by stamping it again without its flags', async () => {
  const { folder } = smallCatalog();
  const flags = ['--function', 'sha512', '--ordering', 'descending', '--base-url', 'https://example.com/c'];
  await release.output(['stac', 'stamp', folder, '--checksums', ...flags]);
  const before = contentsOf(folder);
  await current.output(['stac', 'stamp', folder, '--checksums']);
  expect(contentsOf(folder)).toEqual(before);
  await current.output(['stac', 'verify', folder, '--assets']);
});

test("a draft catalog keeps the release's root, and each version verifies the other's", async () => {
  const { folder } = smallCatalog();
  const { root } = JSON.parse(await release.output(['stac', 'stamp', folder, '--profile', 'draft', '--json']));
  await current.output(['stac', 'verify', folder, '--root', root, '--assets']);
  await current.output(['stac', 'stamp', folder]);
  await release.output(['stac', 'verify', folder, '--root', root, '--assets']);
});
