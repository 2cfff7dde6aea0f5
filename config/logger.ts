export type LogLevel = 'debug' | 'info' | 'warn' | 'error';

export type LogFields = Record<string, string | number | boolean>;

/** Where the engine reports what it does. A pino logger fits. */
export type Logger = Record<LogLevel, (fields: LogFields, message: string) => void>;

/** A logger that hands every entry to one function. */
export function createLogger(write: (level: LogLevel, fields: LogFields, message: string) => void): Logger {
  const at = (level: LogLevel) => (fields: LogFields, message: string) => {
    write(level, fields, message);
  };
  return { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
}
