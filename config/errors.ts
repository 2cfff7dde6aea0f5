import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';

/** The POSIX name of a failure, such as `ENOSPC`. Clients of an export receive its number. */
export type ErrorCode = keyof typeof constants.errno;

export type QmpErrorClass = 'GenericError' | 'CommandNotFound' | 'DeviceNotActive' | 'DeviceNotFound';

/** An `EngineError` as plain data, which survives `postMessage`. */
export interface ErrorRecord {
  code: ErrorCode;
  message: string;
  qmpClass: QmpErrorClass;
}

/** A URI, up to where a message or a JSON string goes on. */
const URI_IN_TEXT = /\b(?:[a-z][a-z0-9+]{0,15}:\/\/|rbd:)(?:[^\s"]*[^\s"\\.,:])/gi;

/** Drops passwords, keys and signed queries from every URI in a text. What is left still says where the image is. */
export function withoutCredentials(text: string): string {
  const cleared = text.replace(URI_IN_TEXT, (uri) => {
    if (/^rbd:/i.test(uri)) return uri.replace(/:key=[^:]*/g, '');
    // To a web server, even a name alone is often a token.
    if (/^(?:http|ftp|iscsi|iser)/i.test(uri)) return uri.replace(/\/\/[^/?]*@/, '//').replace(/[?#].+/, '');
    return uri.replace(/\/\/([^/:@]*):[^/]*@/, '//$1@');
  });
  // A Ceph name may hold spaces, and its key may come after them.
  return /\brbd:/i.test(cleared) ? cleared.replace(/:key=[\w+/=]*/g, '') : cleared;
}

/** Every failure that the engine expects: bad input, a refused operation, an I/O error. */
export class EngineError extends Error {
  override readonly name = 'EngineError';
  readonly code: ErrorCode;
  /** The positive number of `code`. */
  readonly errno: number;
  readonly qmpClass: QmpErrorClass;

  constructor(code: ErrorCode, message: string, options: { qmpClass?: QmpErrorClass; cause?: unknown } = {}) {
    super(withoutCredentials(message), 'cause' in options ? { cause: options.cause } : undefined);
    this.code = code;
    this.errno = constants.errno[code];
    this.qmpClass = options.qmpClass ?? 'GenericError';
  }

  /** "`action`: no space left on device", from an errno of either sign. */
  static fromErrno(errno: number, action: string): EngineError {
    const number = Math.abs(errno);
    const code = codeByErrno.get(number) ?? 'EIO';
    return new EngineError(code, `${action}: ${getSystemErrorMap().get(-number)?.[1] ?? code}`);
  }

  /** Converts anything thrown. `action` says what was being done, and goes in front of the cause. */
  static from(error: unknown, action?: string): EngineError {
    const prefix = action === undefined ? '' : `${action}: `;
    if (error instanceof EngineError) {
      if (action === undefined) return error;
      return new EngineError(error.code, prefix + error.message, { qmpClass: error.qmpClass, cause: error });
    }
    const { errno, message = String(error) } = (error ?? {}) as Partial<NodeJS.ErrnoException>;
    if (errno !== undefined && action !== undefined) return EngineError.fromErrno(errno, action);
    return new EngineError(codeByErrno.get(Math.abs(errno ?? 0)) ?? 'EIO', prefix + message, {
      cause: error,
    });
  }

  static fromRecord({ code, message, qmpClass }: ErrorRecord): EngineError {
    return new EngineError(code, message, { qmpClass });
  }

  toRecord(): ErrorRecord {
    return { code: this.code, message: this.message, qmpClass: this.qmpClass };
  }
}

// Reversed, so that the first of two names for one number wins: EAGAIN over EWOULDBLOCK.
const codeByErrno = new Map(
  Object.entries(constants.errno)
    .reverse()
    .map(([code, errno]) => [errno, code as ErrorCode]),
);

/** Whether `error` is an `EngineError` or a Node system error with one of the codes. */
export function hasCode(error: unknown, ...codes: ErrorCode[]): boolean {
  return codes.some((code) => (error as { code?: unknown } | null | undefined)?.code === code);
}
