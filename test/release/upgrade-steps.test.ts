// "Upgrading from 0.1.0" in docs/operations.md, followed as it is written.
import { expect, test } from 'vitest';
import { operator, stepsUnder } from '../support/operator.js';
import { base64, numbered, treeOf } from '../support/reference.js';
import { buildRelease } from '../support/release.js';
import { hasShell } from '../support/shell.js';

const release = await buildRelease();
const [DEPLOY] = stepsUnder('Deploying');
const [BACK_UP, CHECK_AND_START] = stepsUnder('Upgrading from 0.1.0');

const ENTRIES = numbered(3);
const MONITOR = 'treering monitor --state ./watch --once';

test.skipIf(!hasShell)("the manual's upgrade, and its way back, keep the log, its token and its monitor", async () => {
  const { Client } = await release.load('./client');
  const { state, type } = operator();
  await type(DEPLOY, release);
  const { token } = state.server;

  /** Appends with the release's client, and has the release's monitor follow the log. */
  async function growTo(size) {
    const { proof } = await new Client({ url: state.server.url, token }).append(ENTRIES[size - 1]);
    expect(proof.rootHash).toBe(base64(treeOf(ENTRIES).root(size)));
    expect(await type(MONITOR, release)).toContain(`ok: size ${size},`);
  }

  await growTo(1);
  await type(BACK_UP, release);
  await state.server.stop();
  await type(CHECK_AND_START);
  await growTo(2);

  await state.server.stop();
  await type(CHECK_AND_START, release);
  await growTo(3);
});
