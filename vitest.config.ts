import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

/** Suites in folders of their own, which need more than Node or more than a moment. */
const SLOW = ['postgres', 'docs', 'soak', 'interop', 'signers', 'browser', 'package', 'release'];

export default defineConfig({
  resolve: { alias: { '#digest': fileURLToPath(new URL('src/native/digest.ts', import.meta.url)) } },
  test: {
    maxWorkers: 2,
    testTimeout: 120_000,
    hookTimeout: 120_000,
    globalSetup: ['test/support/announce.ts', 'test/support/node-warnings.ts'],
    projects: [
      {
        extends: true,
        test: {
          name: 'quick',
          include: ['test/**/*.test.ts'],
          exclude: SLOW.map((name) => `test/${name}/**`),
          // Loading the source again for each file would take longer than most files' tests. Files therefore share
          // their modules, and spies and stubs are undone before each test.
          isolate: false,
          // Many tests wait for a timer or for the disk, so more workers than cores finish sooner.
          maxWorkers: 3,
          sequence: { groupOrder: 1 },
          restoreMocks: true,
          unstubGlobals: true,
          unstubEnvs: true,
        },
      },
      ...SLOW.map((name) => ({
        extends: true as const,
        test: { name, include: [`test/${name}/*.test.ts`], testTimeout: 3_600_000, hookTimeout: 600_000 },
      })),
    ],
  },
});
