/** Receives what a log or a server reports. Both pino and `console` fit. */
export interface Logger {
  info(fields: object, message: string): void;
  warn(fields: object, message: string): void;
  error(fields: object, message: string): void;
}

export const SILENT: Logger = { info() {}, warn() {}, error() {} };

/** Returns a logger that adds `shared` to the fields of every line. */
export function withFields(logger: Logger, shared: object): Logger {
  const at =
    (level: keyof Logger) =>
    (fields: object, message: string): void =>
      logger[level]({ ...shared, ...fields }, message);
  return { info: at('info'), warn: at('warn'), error: at('error') };
}
