import { unescape } from 'node:querystring';
import { EngineError, withoutCredentials } from '../../../config/errors.js';
import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import type { Driver, DriverContext, DriverDefinition } from '../../block/driver.js';
import { createSize, type SharedSize } from '../../block/size.js';
import { credentialsFor } from '../../net/tls-credentials.js';
import { readOnlyError } from '../remote/access.js';
import { RangeCache } from './cache.js';
import { type Found, WebClient, type WebTarget } from './client.js';

const DEFAULT_READAHEAD_BYTES = 8 * 1024 * 1024;
const DEFAULT_CACHE_BYTES = 32 * 1024 * 1024;
const DEFAULT_TIMEOUT_SECONDS = 5;
const DEFAULT_DELAY_SECONDS = 5;

type Options = OptionsOf<'http' | 'https'>;
type Context = DriverContext<Options>;

interface Shared {
  size: SharedSize;
  found: Found;
}

function credentialsOf({ options, objects }: Context, url: URL): string[] {
  const secret = (role: string): Buffer | undefined =>
    objects?.[role] === undefined ? undefined : Buffer.from(objects[role] as Uint8Array);
  if (options.cookie !== undefined && options['cookie-secret'] !== undefined)
    throw new EngineError('EINVAL', 'Give either "cookie" or "cookie-secret".');
  const cookie = options.cookie ?? secret('cookie-secret')?.toString('latin1').trimEnd();
  if (/[^\x20-\x7e]/.test(cookie ?? ''))
    throw new EngineError('EINVAL', 'Cookies must be one line of ASCII.');
  const user = options.username ?? unescape(url.username);
  const password = secret('password-secret') ?? Buffer.from(unescape(url.password));
  const login = Buffer.concat([Buffer.from(`${user}:`), password]);
  return [
    ...(login.length > 1 ? ['authorization', `Basic ${login.toString('base64')}`] : []),
    ...(cookie === undefined ? [] : ['cookie', cookie]),
  ];
}

function tlsOf({ options, objects }: Context): Pick<WebTarget, 'trust' | 'identity'> {
  const { sslverify = true, 'tls-creds': id } = options as OptionsOf<'https'>;
  const credentials = id === undefined ? undefined : credentialsFor('client', id, objects?.['tls-creds']);
  if (credentials?.kind !== 'x509') return { trust: { rejectUnauthorized: sslverify }, identity: {} };
  const { ca, crl, ...identity } = credentials.pem;
  return { trust: { ca, crl, rejectUnauthorized: sslverify && credentials.verifyPeer }, identity };
}

function targetOf(context: Context): WebTarget {
  const { driver, url: text, timeout, 'reconnect-delay': delay } = context.options;
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url?.protocol !== `${driver}:`)
    throw new EngineError('EINVAL', `The ${driver} driver needs a "url" of the form ${driver}://HOST/PATH.`);
  const credentials = credentialsOf(context, url);
  url.username = url.password = '';
  return {
    url,
    label: withoutCredentials(url.href),
    credentials,
    ...tlsOf(context),
    timeoutMs: (timeout ?? DEFAULT_TIMEOUT_SECONDS) * 1000,
    delayMs: (delay ?? DEFAULT_DELAY_SECONDS) * 1000,
  };
}

/** Each thread has its own connections and its own cache. */
function attach(context: Context, { size, found }: Shared): Driver {
  const { thread, options } = context;
  const client = new WebClient(targetOf(context), found);
  const limits = {
    sizeBytes: found.version.sizeBytes,
    capacityBytes: options['cache-size'] ?? DEFAULT_CACHE_BYTES,
    readaheadBytes: options.readahead ?? DEFAULT_READAHEAD_BYTES,
  };
  const cache = new RangeCache(thread.aio.buffers, limits, (offset, buffer) => client.fetch(offset, buffer));
  return {
    size,
    read: (offset, buffer) => cache.read(offset, buffer),
    close: () => client.close().finally(() => cache.close()),
  };
}

export const http: DriverDefinition<Options, Shared> = {
  objectRoles: {
    'password-secret': ['secret'],
    'cookie-secret': ['secret'],
    'tls-creds': ['tls-creds-x509'],
  },

  async open(context) {
    const { thread, settings } = context;
    const target = targetOf(context);
    if (!settings.readOnly && !settings.autoReadOnly) throw readOnlyError(target.label, 'HTTP is read-only');
    // Its users have read the file as it was, so a newer one must stay an error.
    const previous = context.previous as Shared | undefined;
    if (previous !== undefined) return { driver: attach(context, previous), shared: previous };
    const client = new WebClient(target);
    try {
      const found = await thread.aio.buffers.borrow(1, (oneByte) => client.probe(oneByte));
      const shared = { size: createSize(found.version.sizeBytes), found };
      return { driver: attach(context, shared), shared };
    } catch (error) {
      const { code, message } = EngineError.from(error);
      throw new EngineError(code, `Cannot open ${target.label}: ${message}.`);
    } finally {
      await client.close();
    }
  },

  attach,
};
