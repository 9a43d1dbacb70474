import { once, setMaxListeners } from 'node:events';
import type { Writable } from 'node:stream';
import { printable, TreeringError } from '../errors.js';
import { fileInput, type Input, streamInput } from '../io/input.js';
import { EXIT } from './exit.js';

export type Output = Writable & { isTTY?: boolean; columns?: number };

/** What a command gets from its caller in place of `process`. */
export interface IoOptions {
  stdin(): AsyncIterable<Uint8Array>;
  stdout: Output;
  stderr: Output;
  env: Readonly<Record<string, string | undefined>>;
  /** Called by the commands that run until they are told to stop, such as `serve` and `monitor`. */
  stopSignal(): AbortSignal;
}

/**
 * The input, output and exit code of one run of a command. Results go to stdout, and everything else to stderr.
 * Control characters are escaped, so that text from outside cannot steer a terminal.
 */
export class Io {
  readonly stdout: Output;
  readonly stderr: Output;
  readonly env: IoOptions['env'];
  readonly stopSignal: IoOptions['stopSignal'];
  /** A command sets this when it has a result to print and must still exit with a failure. */
  exitCode: number = EXIT.done;
  #stdin: IoOptions['stdin'] | undefined;
  readonly #inputs = new AbortController();

  constructor({ stdin, stdout, stderr, env, stopSignal }: IoOptions) {
    this.#stdin = stdin;
    this.stdout = stdout;
    this.stderr = stderr;
    this.env = env;
    this.stopSignal = stopSignal;
    setMaxListeners(0, this.#inputs.signal);
  }

  /** The file that an argument names. "-" names standard input. */
  input(file: string): Input {
    if (file !== '-') return fileInput(file, this.#inputs.signal);
    const stdin = this.#stdin;
    if (!stdin) throw new TreeringError('invalid_argument', '"-" can be given only once');
    this.#stdin = undefined;
    return streamInput('standard input', stdin, this.#inputs.signal);
  }

  /** Closes the inputs that are still open. A pipe that a command has stopped reading would keep the process alive. */
  closeInputs(): void {
    this.#inputs.abort();
  }

  /** Prints lines on stdout. It waits for a slow reader, so that output never piles up in memory. */
  async print(...lines: string[]): Promise<void> {
    const text = lines.map((line) => `${printable(line)}\n`).join('');
    if (!this.stdout.write(text)) await once(this.stdout, 'drain');
  }

  /** Prints each value as one line of JSON. The escapes that `print` adds are JSON's own, so no value changes. */
  printJson(...values: unknown[]): Promise<void> {
    return this.print(...values.map((value) => JSON.stringify(value)));
  }

  /** Prints text that a signature covers. It is written byte for byte, unless stdout is a terminal. */
  async printSigned(text: string): Promise<void> {
    if (this.stdout.isTTY) await this.print(...text.trimEnd().split('\n'));
    else this.stdout.write(text);
  }

  /** Prints a line on stderr, over any progress bar. */
  note(line: string): void {
    this.stderr.write(`${this.stderr.isTTY ? '\r\x1b[K' : ''}${printable(line)}\n`);
  }
}

/** An error may quote any argument, and a signer's URI that was given to the wrong flag may hold a PIN. */
export function withoutPins(message: string): string {
  return message.replace(/pin-value=.*/g, 'pin-value=…');
}

export function whenAborted(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal.aborted) resolve();
    else signal.addEventListener('abort', () => resolve());
  });
}
