// What the index needs of a disk. Positions and lengths are in 32-bit words.

export interface RunFile {
  /** Names the file in messages. */
  readonly path: string;
  /** Whether this server may delete the file. Otherwise it is another server's, and is only read. */
  readonly isOwn: boolean;
  /** Fills `target`, or throws. */
  readSync(target: Int32Array, position: number): void;
  read(target: Int32Array, position: number): Promise<void>;
  /** Never rejects. */
  close(): Promise<void>;
  /** Closes the file, and deletes it if it is this server's. Never rejects. */
  discard(): Promise<void>;
}

/** A new file. No later start uses it unless it has been published. */
export interface DraftFile extends RunFile {
  write(source: Int32Array, position: number): Promise<void>;
  sync(): Promise<void>;
  publish(): Promise<void>;
}

export interface RunStorage {
  /** Opens every run that can be found, those of other servers too. Nothing vouches for them yet. Never rejects. */
  openAll(): Promise<RunFile[]>;
  /** Begins the file for the leaves from `start` to `end`. Rejects if the disk has no room for so many words. */
  create(start: number, end: number, words: number): Promise<DraftFile>;
  release(): void;
}

export function memoryFile(content: Int32Array): RunFile {
  const readSync = (target: Int32Array, position: number): void =>
    target.set(content.subarray(position, position + target.length));
  return {
    path: 'memory',
    isOwn: true,
    readSync,
    read: async (target, position) => readSync(target, position),
    async close() {},
    async discard() {},
  };
}
