// Reads the files of a C2SP tiled log. Callers must verify what they get.
import { isTransient, TreeringError } from '../errors.js';
import { type TileId, tilePath, WIDTH } from '../formats/c2sp/tiles.js';
import type { Transport } from './transport.js';

/** An entry has a length of 16 bits. */
const MAX_BUNDLE_BYTES = WIDTH * (2 + 0xffff);
/** This is above the limit of a checkpoint, and far above the 8 KiB of a hash tile. */
const MAX_OTHER_BYTES = 512 * 1024;

/**
 * Gives the file at a path below a log's prefix, or throws `not_found`. With `mustExist`, a server that lacks the file
 * is taken to lag behind: it is asked again, and the error is then `pending`.
 */
export type ReadFile = (path: string, mustExist?: boolean) => Promise<Uint8Array>;

export function readFileFrom(transport: Transport): ReadFile {
  return async (path, mustExist) => {
    const maxBytes = path.startsWith('tile/entries/') ? MAX_BUNDLE_BYTES : MAX_OTHER_BYTES;
    return (await transport.request(path, { maxBytes, mustExist })).body;
  };
}

/** Reads a tile of a signed tree. A log may drop a partial tile once the full one exists, so the result may be wider. */
export async function readTile(read: ReadFile, id: TileId): Promise<Uint8Array> {
  for (const width of id.width < WIDTH ? [id.width, WIDTH] : []) {
    try {
      return await read(tilePath({ ...id, width }));
    } catch (error) {
      // Object stores answer 403 for a missing file, so every refusal counts as absence.
      if (!(error instanceof TreeringError) || isTransient(error)) throw error;
    }
  }
  return read(tilePath(id), true);
}
