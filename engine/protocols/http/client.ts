import { setTimeout as sleep } from 'node:timers/promises';
import type { ConnectionOptions } from 'node:tls';
import { Agent, type Dispatcher, Pool } from 'undici';
import { EngineError } from '../../../config/errors.js';
import type { IoBuffer } from '../../aio/buffer.js';
import { Queue } from '../../queue.js';
import { printableText } from '../remote/access.js';
import { receiveInPlace } from './receive.js';
import { checkReply, headerOf, PassingError, RefusalError, type Version } from './reply.js';

const MAX_CONNECTIONS = 16;
const MAX_REDIRECTS = 8;
const REDIRECTS = [301, 302, 303, 307, 308];
const RETRY_MS = 200;
/** A server that is never silent, but slower than this, times out too. */
const MIN_BYTES_PER_MS = 4;
const PLAIN_HEADERS = ['accept-encoding', 'identity', 'user-agent', 'block-engine'];

export interface WebTarget {
  /** Without a user or a password. */
  url: URL;
  /** For messages. */
  label: string;
  /** Names and values in turn. Like `identity`, they go only to the origin of `url`. */
  credentials: string[];
  trust: Pick<ConnectionOptions, 'ca' | 'crl' | 'rejectUnauthorized'>;
  identity: Pick<ConnectionOptions, 'cert' | 'key' | 'passphrase'>;
  timeoutMs: number;
  delayMs: number;
}

/** A file, and where the redirects led. */
export interface Found {
  href: string;
  version: Version;
}

/** One thread's connections for one file. */
export class WebClient {
  private readonly agent: Agent;
  private readonly waiting = new Queue<{ resolve(): void; reject(error: Error): void }>();
  private activeCount = 0;
  private isClosed = false;
  private location: URL;
  private readonly version: Version | undefined;

  constructor(
    private readonly target: WebTarget,
    found?: Found,
  ) {
    const { url, trust, identity, timeoutMs } = target;
    this.location = found === undefined ? url : new URL(found.href);
    this.version = found?.version;
    this.agent = new Agent({
      factory: (origin) =>
        new Pool(origin, {
          headersTimeout: timeoutMs,
          bodyTimeout: timeoutMs,
          connect: {
            timeout: timeoutMs,
            ...(new URL(origin).protocol === 'http:' && { onread: receiveInPlace() }),
            ...trust,
            ...(new URL(origin).origin === url.origin && identity),
          },
        }),
    });
  }

  /** Asks for one byte. A signed URL would not allow HEAD, whose reply would not prove that ranges work either. */
  async probe(oneByte: IoBuffer): Promise<Found> {
    const version = await this.follow(this.location, 0, oneByte);
    return { href: this.location.href, version };
  }

  /** Fills `buffer`, and leaves it alone from the moment that this settles. */
  async fetch(offset: number, buffer: IoBuffer): Promise<void> {
    const { url, label, delayMs } = this.target;
    let deadlineMs: number | undefined;
    for (let from = this.location; ; from = url) {
      try {
        await this.inTurn(() => this.follow(from, offset, buffer));
        return;
      } catch (cause) {
        if (cause instanceof RefusalError && from !== url) continue;
        const error = EngineError.from(cause);
        // An idle connection may have been closed just as it was used, so there is always a second attempt.
        const isFirstBreak = deadlineMs === undefined && error.code !== 'ETIMEDOUT';
        deadlineMs ??= performance.now() + delayMs;
        const mayRetry = error instanceof PassingError && (isFirstBreak || performance.now() < deadlineMs);
        if (!mayRetry || this.isClosed)
          throw new EngineError('EIO', `Cannot read ${label}: ${error.message}.`);
        if (!isFirstBreak) await sleep(RETRY_MS);
      }
    }
  }

  close(): Promise<void> {
    this.isClosed = true;
    return this.agent.destroy();
  }

  /** Those who wait share the fate of a request that times out, so that timeouts do not add up. */
  private async inTurn(action: () => Promise<unknown>): Promise<void> {
    if (this.activeCount < MAX_CONNECTIONS) this.activeCount++;
    else
      await new Promise<void>((resolve, reject) => {
        this.waiting.push({ resolve, reject });
      });
    try {
      await action();
    } catch (error) {
      if (error instanceof PassingError && error.code === 'ETIMEDOUT')
        for (let next; (next = this.waiting.shift());) next.reject(error);
      throw error;
    } finally {
      const next = this.waiting.shift();
      if (next === undefined) this.activeCount--;
      else next.resolve();
    }
  }

  private async follow(url: URL, offset: number, buffer: IoBuffer): Promise<Version> {
    for (let count = 0; count <= MAX_REDIRECTS; count++) {
      const outcome = await this.exchange(url, offset, buffer);
      if (typeof outcome !== 'string') {
        this.location = url;
        return outcome;
      }
      const next = URL.canParse(outcome, url.href) ? new URL(outcome, url) : undefined;
      if (next === undefined || (next.protocol !== 'https:' && next.protocol !== url.protocol)) {
        const allowed = url.protocol === 'http:' ? 'http or https' : 'https';
        throw new EngineError('EPERM', `the server redirects to an address that is not ${allowed}`);
      }
      url = next;
    }
    throw new EngineError('ELOOP', `the server redirects more than ${MAX_REDIRECTS} times`);
  }

  /** Resolves to a string if the server redirects there. */
  private exchange(url: URL, offset: number, buffer: IoBuffer): Promise<Version | string> {
    const { target } = this;
    const { origin } = url;
    const end = offset + buffer.length;
    const headers = ['range', `bytes=${offset}-${end - 1}`, ...PLAIN_HEADERS];
    if (origin === target.url.origin) headers.push(...target.credentials);
    return new Promise((resolve, reject) => {
      let control: Dispatcher.DispatchController | undefined;
      let version: Version | undefined;
      let filledBytes = 0;
      let isOver = false;
      const abandon = (outcome: Error | Version | string): void => {
        if (isOver) return;
        isOver = true;
        clearTimeout(timer);
        if (outcome instanceof Error) reject(outcome);
        else resolve(outcome);
        control?.abort(new Error('The rest of the reply is not needed'));
      };
      const short = (): Error =>
        new PassingError('EIO', `the reply is short: ${filledBytes} of ${buffer.length} bytes`);
      const timer = setTimeout(
        () => {
          abandon(timeoutError(target));
        },
        target.timeoutMs + buffer.length / MIN_BYTES_PER_MS,
      );
      const handler: Dispatcher.DispatchHandler = {
        onRequestStart(controller) {
          control = controller;
          if (isOver) controller.abort(new Error('The request is no longer needed'));
        },
        onResponseStart: (_controller, status, replied) => {
          if (status < 200) return;
          const location = REDIRECTS.includes(status) ? headerOf(replied, 'location') : undefined;
          try {
            if (location === undefined) version = checkReply(status, replied, [offset, end], this.version);
            if (location !== undefined || version!.sizeBytes === 0) abandon(location ?? version!);
          } catch (error) {
            abandon(error as Error);
          }
        },
        onResponseData(_controller, chunk) {
          if (filledBytes + chunk.length > buffer.length)
            abandon(new EngineError('EIO', 'the reply is longer than its range'));
          if (isOver) return;
          buffer.copyFrom(chunk, filledBytes);
          filledBytes += chunk.length;
        },
        onResponseEnd() {
          control = undefined;
          abandon(filledBytes === buffer.length ? version! : short());
        },
        onResponseError(_controller, error) {
          control = undefined;
          const failure = explain(error, target);
          abandon(version !== undefined && failure.code !== 'ETIMEDOUT' ? short() : failure);
        },
      };
      this.agent.dispatch({ origin, path: url.pathname + url.search, method: 'GET', headers }, handler);
    });
  }
}

function timeoutError({ timeoutMs }: WebTarget): EngineError {
  return new PassingError('ETIMEDOUT', `the server timed out (timeout=${timeoutMs / 1000})`);
}

function explain(error: NodeJS.ErrnoException, target: WebTarget): EngineError {
  const { code = '' } = error;
  const message = printableText(error.message || code);
  if (code.endsWith('_TIMEOUT')) return timeoutError(target);
  if (!/CERT|SIGNATURE|CRL|INVALID_CA|INVALID_PURPOSE/.test(code)) return new PassingError('EIO', message);
  return new EngineError(
    'EACCES',
    `the certificate is not accepted: ${message}. Name its authority with tls-creds or NODE_EXTRA_CA_CERTS`,
  );
}
