// Checks the files of the index of leaf hashes. A server checks only the pieces that it reads, so this finds damage sooner.
import { relative } from 'node:path';
import { DamagedRun, Run } from '../leaf-index/run.js';
import type { RunFile } from '../leaf-index/run-file.js';
import { openRunFile, runPathsIn } from '../leaf-index/run-folder.js';
import type { DataFolder } from '../open/data-folder.js';
import type { CheckReport, Damage } from './check.js';

/** Servers may go on writing. A run that is missing, or that a start would not use, is no damage. */
export async function checkRuns(folder: DataFolder): Promise<Pick<CheckReport, 'damage' | 'damagedRuns'>> {
  const damage: Damage[] = [];
  const damagedRuns: string[] = [];
  for (const path of runPathsIn(folder.path)) {
    const file = await openRunFile(path);
    try {
      if (file) await readWhole(file);
    } catch (error) {
      if (!(error instanceof DamagedRun)) throw error;
      const detail = `${relative(folder.path, path)}: ${error.message}`;
      damage.push({ kind: 'index', index: error.run.layout.start, detail });
      damagedRuns.push(path);
    } finally {
      await file?.close();
    }
  }
  return damage.length === 0 ? { damage } : { damage: damage.sort((a, b) => a.index - b.index), damagedRuns };
}

async function readWhole(file: RunFile): Promise<void> {
  const run = (await Run.open(file))?.run;
  if (!run) return;
  const { parts, bucketsPerPart } = run.layout;
  for (let part = 0; part < parts; part++) {
    await run.readFilter(part);
    await run.readBuckets(part * bucketsPerPart, bucketsPerPart);
  }
}
