/** Where a log reports. Both pino and `console` fit. */
export interface Logger {
  info(fields: object, message: string): void;
  warn(fields: object, message: string): void;
  error(fields: object, message: string): void;
}

export const SILENT: Logger = { info() {}, warn() {}, error() {} };

export interface CommitReport {
  entries: number;
  duplicates: number;
  seconds: number;
}
