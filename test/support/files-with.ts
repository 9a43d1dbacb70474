import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';

/** The files below a folder whose bytes hold any of the texts. */
export const filesWith = (folder, ...texts) =>
  readdirSync(folder, { recursive: true }).filter(
    (name) =>
      statSync(join(folder, name)).isFile() && texts.some((text) => readFileSync(join(folder, name)).includes(text)),
  );
