import { connect, type Socket } from 'node:net';
import ssh2, { type CipherAlgorithm, type ServerHostKeyAlgorithm, type SFTPWrapper, type Stats } from 'ssh2';
import { EngineError, type ErrorCode } from '../../../config/errors.js';
import type { IoBuffer } from '../../aio/buffer.js';
import { Queue } from '../../queue.js';
import { printableText } from '../remote/access.js';
import { ConnectionLost, type Link } from '../remote/session.js';
import type { Fence } from './fence.js';
import type { Login } from './login.js';
import { awaitStragglers, keepStraggler } from './straggler.js';

export const Operation = { read: 0, write: 1, flush: 2, truncate: 3 } as const;

export interface Request {
  operation: number;
  /** For `truncate`, the size. */
  offset: number;
  buffer?: IoBuffer | undefined;
}

export interface SshTarget extends Login {
  host: string;
  port: number;
  path: string;
  label: string;
  timeoutMs: number;
  /** Set once the server has failed an fsync. It reports lost writeback only once, so all later ones fail too. */
  flushFailure?: EngineError;
  fence: Fence;
}

/** GCM needs one pass of OpenSSL over the data. Without ssh2's optional addon, Poly1305 runs in WebAssembly. */
const CIPHERS: CipherAlgorithm[] = [
  'aes128-gcm@openssh.com',
  'aes256-gcm@openssh.com',
  'aes128-ctr',
  'aes256-ctr',
  'chacha20-poly1305@openssh.com',
];
const HOST_KEY_ALGORITHMS: ServerHostKeyAlgorithm[] = [
  'ssh-ed25519',
  'ecdsa-sha2-nistp256',
  'ecdsa-sha2-nistp384',
  'ecdsa-sha2-nistp521',
  'rsa-sha2-512',
  'rsa-sha2-256',
];
/** ssh2 copies each write at once, so more in flight only makes garbage and holds up reads. */
const MAX_WRITING_BYTES = 1024 * 1024;
const PEEK_BYTES = 1024;
const { OPEN_MODE, STATUS_CODE } = ssh2.utils.sftp;
const CODES = new Map<unknown, ErrorCode>([
  [STATUS_CODE.NO_SUCH_FILE, 'ENOENT'],
  [STATUS_CODE.PERMISSION_DENIED, 'EACCES'],
  [STATUS_CODE.OP_UNSUPPORTED, 'ENOTSUP'],
]);

type Done<T> = (error?: Error | null, value?: T) => void;

/** One open file on one SSH connection, with any number of requests in flight. */
export class SftpConnection implements Link<Request, void> {
  /** A lost connection fills no more buffers, and ssh2 has copied what it was given to send. */
  readonly ended = Promise.resolve();
  private readonly client = new ssh2.Client();
  private readonly socket: Socket;
  private readonly pending = new Set<(error: Error) => void>();
  private readonly watchdog: NodeJS.Timeout;
  private readonly waitingWriters = new Queue<() => void>();
  private writingBytes = 0;
  private isTruncating = false;
  private loss: ConnectionLost | undefined;
  private sftp!: SFTPWrapper;
  private handle!: Buffer;

  private constructor(private readonly target: SshTarget) {
    const { host, port, timeoutMs } = target;
    this.socket = connect({ host, port, noDelay: true, keepAlive: true });
    this.watchdog = setTimeout(() => {
      if (this.pending.size > 0) this.lose(`the server timed out (timeout=${timeoutMs / 1000})`, 'ETIMEDOUT');
    }, timeoutMs);
    this.socket.on('error', this.onFailure).on('close', this.onEnd);
    this.client.on('error', this.onFailure).on('end', this.onEnd);
  }

  static async open(target: SshTarget, mode: 'read' | 'write' | 'create'): Promise<SftpConnection> {
    await awaitStragglers(target);
    const connection = new SftpConnection(target);
    try {
      await connection.start(mode);
      return connection;
    } catch (error) {
      await connection.close();
      throw error;
    }
  }

  get isLost(): boolean {
    return this.loss !== undefined;
  }

  stat(): Promise<Stats> {
    return this.call((done) => {
      this.sftp.fstat(this.handle, done);
    });
  }

  send({ operation, offset, buffer }: Request): Promise<void> {
    if (operation === Operation.read) return this.read(offset, buffer!);
    if (operation === Operation.flush) return this.flush();
    if (operation === Operation.write) return this.write(offset, buffer!);
    this.isTruncating = true;
    this.noteChanges();
    return this.call((done) => {
      this.sftp.fsetstat(this.handle, { size: offset }, done);
    }).finally(() => {
      this.isTruncating = false;
      this.noteChanges();
    });
  }

  close(): Promise<void> {
    if (!this.isLost) this.client.end();
    this.lose('it was closed');
    return this.ended;
  }

  private async start(mode: 'read' | 'write' | 'create'): Promise<void> {
    const { username, methods, hostKeys, path, fence, timeoutMs } = this.target;
    const isKnown = (name: string): number =>
      Number(hostKeys.types.includes(name.replace(/^rsa-.*/, 'ssh-rsa')));
    const serverHostKey = [...HOST_KEY_ALGORITHMS].sort((one, other) => isKnown(other) - isKnown(one));
    const hostVerifier = (key: Buffer): boolean => {
      const objection = hostKeys.objectionTo(key);
      if (objection !== undefined) this.lose(objection, 'EPERM');
      return objection === undefined;
    };
    await this.call((done) => {
      const algorithms = { cipher: CIPHERS, serverHostKey };
      const config = { username, authHandler: [...methods], hostVerifier, algorithms, readyTimeout: 0 };
      this.client.once('ready', done).connect({ ...config, sock: this.socket });
    });
    this.socket.prependListener('data', this.batchWrites);
    this.sftp = await this.call((done) => this.client.sftp(done));
    this.sftp.on('error', this.onFailure).on('end', this.onEnd).on('close', this.onEnd);
    if (mode !== 'read' || fence.hasChanges) await fence.pass(this.peek, timeoutMs);
    const flags =
      OPEN_MODE.READ | (mode === 'read' ? 0 : OPEN_MODE.WRITE) | (mode === 'create' ? OPEN_MODE.CREAT : 0);
    this.handle = await this.call((done) => {
      this.sftp.open(path, flags, { mode: 0o644 }, done);
    });
  }

  private readonly peek = async (path: string): Promise<string> => {
    try {
      const handle = await this.call<Buffer>((done) => {
        this.sftp.open(path, OPEN_MODE.READ, done);
      });
      const bytes = Buffer.alloc(PEEK_BYTES);
      const count = await this.call<number>((done) => {
        this.sftp.read(handle, bytes, 0, bytes.length, 0, done);
        this.sftp.close(handle, () => undefined);
      });
      return bytes.toString('latin1', 0, count);
    } catch (error) {
      if (error instanceof ConnectionLost) throw error;
      return '';
    }
  };

  /** What was in flight when the connection was lost stays on record. */
  private noteChanges(): void {
    if (!this.isLost) this.target.fence.hasChanges = this.writingBytes > 0 || this.isTruncating;
  }

  private async write(offset: number, buffer: IoBuffer): Promise<void> {
    while (this.writingBytes >= MAX_WRITING_BYTES)
      await new Promise<void>((resolve) => {
        this.waitingWriters.push(resolve);
      });
    this.writingBytes += buffer.length;
    this.noteChanges();
    if (this.writingBytes < MAX_WRITING_BYTES) this.waitingWriters.shift()?.();
    try {
      await this.call((done) => {
        this.sftp.write(this.handle, buffer.bytes(), 0, buffer.length, offset, done);
      });
    } finally {
      this.writingBytes -= buffer.length;
      this.noteChanges();
      this.waitingWriters.shift()?.();
    }
  }

  private async flush(): Promise<void> {
    await this.call((done) => {
      this.sftp.ext_openssh_fsync(this.handle, done);
    }).catch((error: unknown) => {
      if (error instanceof ConnectionLost) throw error;
      this.target.flushFailure ??= EngineError.from(error);
    });
    if (this.target.flushFailure !== undefined) throw this.target.flushFailure;
  }

  /** A server may send less than it was asked for. */
  private async read(offset: number, buffer: IoBuffer): Promise<void> {
    for (let filled = 0; filled < buffer.length;) {
      const count = await this.call<number>((done) => {
        this.sftp.read(this.handle, buffer.bytes(), filled, buffer.length - filled, offset + filled, done);
      });
      if (!(count > 0))
        throw new EngineError('EIO', `the reply is short: the file now ends before byte ${offset + filled}`);
      filled += count;
    }
  }

  private call<T = void>(begin: (done: Done<T>) => unknown): Promise<T> {
    if (this.loss !== undefined) return Promise.reject(this.loss);
    if (this.pending.size === 0) this.watchdog.refresh();
    this.batchWrites();
    return new Promise((resolve, reject) => {
      const fail = (error: Error): void => {
        this.pending.delete(fail);
        reject(error);
      };
      this.pending.add(fail);
      const done: Done<T> = (error, value) => {
        if (this.isLost) return;
        this.watchdog.refresh();
        const status = (error as { code?: unknown } | null | undefined)?.code;
        if (!error) {
          this.pending.delete(fail);
          resolve(value as T);
        } else if (typeof status !== 'number') this.onFailure(error);
        else
          fail(
            new EngineError(CODES.get(status) ?? 'EIO', `the server says "${printableText(error.message)}"`),
          );
      };
      try {
        begin(done);
      } catch (error) {
        const { message } = error as Error;
        if (message.includes('does not support')) fail(new EngineError('ENOTSUP', message));
        else this.lose(message);
      }
    });
  }

  /** ssh2 writes each packet in several pieces, which would each be a system call. */
  private readonly batchWrites = (): void => {
    if (this.socket.writableCorked > 0) return;
    this.socket.cork();
    process.nextTick(() => {
      this.socket.uncork();
    });
  };

  private readonly onFailure = ({
    level,
    message,
    code,
  }: Error & { level?: string; code?: unknown }): void => {
    // The next way of logging in is tried.
    if (level === 'agent') return;
    if (level !== 'client-authentication') this.lose(printableText(message || String(code)));
    else
      this.lose(
        `the server accepts no key for "${this.target.username}". Check the agent or identity-file`,
        'EACCES',
      );
  };

  private readonly onEnd = (): void => {
    this.lose('the server closed the connection');
  };

  private lose(reason: string, code: ErrorCode = 'EIO'): void {
    if (this.loss !== undefined) return;
    this.loss = new ConnectionLost(code, reason);
    clearTimeout(this.watchdog);
    if (code === 'ETIMEDOUT' && (this.writingBytes > 0 || this.isTruncating))
      keepStraggler(this.target, this.socket, this.sftp, this.handle);
    else if (code === 'ETIMEDOUT' && !this.socket.connecting) this.socket.resetAndDestroy();
    else this.socket.destroy();
    for (const fail of this.pending) fail(this.loss);
  }
}
