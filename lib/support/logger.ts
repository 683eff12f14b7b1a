type LogMethod = (fields: object, message: string) => void;

/** The part of a pino logger that built-in handlers use. */
export interface Logger {
  readonly debug: LogMethod;
  readonly info: LogMethod;
  readonly warn: LogMethod;
  readonly error: LogMethod;
  isLevelEnabled(level: string): boolean;
}
