import type { Logger } from '../logger.js';
import type { Io } from './io.js';

/** Makes a server's logger, which writes JSON lines on stderr. */
export async function createLogger(io: Io, level = 'info'): Promise<Logger> {
  const { pino } = await import('pino');
  const formatters = { level: (label: string): object => ({ level: label }) };
  return pino<never>({ level, base: undefined, timestamp: pino.stdTimeFunctions.isoTime, formatters }, io.stderr);
}
