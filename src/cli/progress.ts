import type { Io, Output } from './io.js';

const WIDTH = 24;
const REDRAW_MS = 100;

/** A progress bar on stderr. It is drawn only if stderr is a terminal. */
export class ProgressBar {
  readonly #stderr: Output;
  #drawnAt = Number.NEGATIVE_INFINITY;

  constructor(stderr: Output) {
    this.#stderr = stderr;
  }

  /** `fraction` is undefined when the total is unknown. */
  show(fraction: number | undefined, label: string): void {
    if (!this.#stderr.isTTY || performance.now() - this.#drawnAt < REDRAW_MS) return;
    this.#drawnAt = performance.now();
    const done = Math.min(1, fraction || 0);
    const bar = `[${'#'.repeat(Math.round(done * WIDTH)).padEnd(WIDTH, '-')}] ${Math.floor(done * 100)}% `;
    this.#stderr.write(`\r\x1b[K${fraction === undefined ? '' : bar}${label}`);
  }

  /** Erases the bar. Call this before printing a result, since stdout may be the same terminal. */
  clear(): void {
    if (!this.#stderr.isTTY || this.#drawnAt === Number.NEGATIVE_INFINITY) return;
    this.#stderr.write('\r\x1b[K');
    this.#drawnAt = Number.NEGATIVE_INFINITY;
  }
}

/** Shows a progress bar while `work` runs. `items` follows the count in the label, as in "1,200 entries checked". */
export async function withProgress<T>(
  io: Io,
  items: string,
  work: (progress: (done: number, total?: number) => void, clearBar: () => void) => Promise<T>,
): Promise<T> {
  const bar = new ProgressBar(io.stderr);
  const progress = (done: number, total?: number): void =>
    bar.show(total ? done / total : undefined, `${done.toLocaleString('en-US')} ${items}`);
  try {
    return await work(progress, () => bar.clear());
  } finally {
    bar.clear();
  }
}

/** Shows how far the build of a lookup index has come. Without a terminal, it prints a line for each tenth. */
export async function withIndexProgress<T>(io: Io, work: (progress: (done: number) => void) => Promise<T>): Promise<T> {
  const bar = new ProgressBar(io.stderr);
  let notedTenth = -1;
  const progress = (done: number): void => {
    bar.show(done, 'of the index built');
    if (io.stderr.isTTY || Math.floor(done * 10) === notedTenth) return;
    notedTenth = Math.floor(done * 10);
    io.note(`Building the index: ${Math.floor(done * 100)}%`);
  };
  return work(progress).finally(() => bar.clear());
}
