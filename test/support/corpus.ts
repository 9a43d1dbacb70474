import { readdirSync, readFileSync } from 'node:fs';
import { resolve } from 'node:path';

export const hasCorpus = Boolean(process.env.TREERING_CORPUS);

export const corpusPath = (...parts) => resolve(process.env.TREERING_CORPUS, ...parts);
export const corpusBytes = (...parts) => readFileSync(corpusPath(...parts));
export const corpusJson = (...parts) => JSON.parse(corpusBytes(...parts).toString());

/** Relative to `folder`. */
export const corpusFiles = (folder, suffix) =>
  readdirSync(corpusPath(folder), { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith(suffix))
    .sort();
