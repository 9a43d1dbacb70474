import type { Io, Output } from './io.js';

const WIDTH = 24;
const REDRAW_MS = 100;

/** A progress bar on stderr, if that is a terminal. */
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

  /** Call it before printing, since stdout may be the same terminal. */
  clear(): void {
    if (!this.#stderr.isTTY || this.#drawnAt === Number.NEGATIVE_INFINITY) return;
    this.#stderr.write('\r\x1b[K');
    this.#drawnAt = Number.NEGATIVE_INFINITY;
  }
}

/** Runs work that reports how many of its items are done. */
export async function withProgress<T>(
  io: Io,
  items: string,
  work: (progress: (done: number, total?: number) => void) => Promise<T>,
): Promise<T> {
  const bar = new ProgressBar(io.stderr);
  try {
    return await work((done, total) =>
      bar.show(total ? done / total : undefined, `${done.toLocaleString('en-US')} ${items}`),
    );
  } finally {
    bar.clear();
  }
}
