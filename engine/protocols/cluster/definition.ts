// What the drivers that go through a client library have in common.
import { createHash, randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { EngineError, hasCode } from '../../../config/errors.js';
import type { DriverContext, DriverDefinition } from '../../block/driver.js';
import { createSize, getSize } from '../../block/size.js';
import { readOnlyError } from '../remote/access.js';
import { NO_LINK, staysReadOnly, tolerateOutage } from '../remote/resume.js';
import { RemoteSession } from '../remote/session.js';
import { Connection, type Facts, FLUSH, type Request } from './connection.js';
import { ClusterDriver, type SharedCluster, type Traits } from './driver.js';
import { LibraryLink, type LibraryName, type LinkSettings } from './link.js';

export const DEFAULT_TIMEOUT_SECONDS = 30;
const IDENTITY_BYTES = 5;

interface Patience {
  timeout?: number | undefined;
  'reconnect-delay'?: number | undefined;
}

export interface Storage<Options> {
  library: LibraryName;
  traits: Traits;
  objectRoles?: DriverDefinition['objectRoles'];
  defaultDelaySeconds: number;
  /** Names the image, without credentials. */
  label(options: Options): string;
  settings(context: DriverContext<Options>): LinkSettings;
  /** Set if the options name something that nobody can write. */
  whyReadOnly?(options: Options): string | undefined;
  /** Default: `Connection.open`. */
  connect?(link: LibraryLink): Promise<Connection>;
}

/** Not through libuv's pool, which may be full of requests that wait for this node. */
function bootId(): Buffer {
  try {
    return readFileSync('/proc/sys/kernel/random/boot_id');
  } catch {
    return randomBytes(16);
  }
}

/** Tells this node from all others that a server sees. It stays the same when its IOThread is replaced. */
function identityOf(nodeName: string): number {
  const hash = createHash('sha256')
    .update(bootId())
    .update(`${process.pid} ${performance.timeOrigin} ${nodeName}`);
  return hash.digest().readUIntBE(0, IDENTITY_BYTES);
}

function isSameImage(first: Facts, next: Facts, leastBytes: number): boolean {
  return next.serial === first.serial && next.blockBytes === first.blockBytes && next.sizeBytes >= leastBytes;
}

async function open<Options extends Patience>(
  storage: Storage<Options>,
  context: DriverContext<Options>,
  label: string,
): Promise<{ driver: ClusterDriver; shared: SharedCluster }> {
  const { thread, options, settings, objects } = context;
  const common: LinkSettings = [
    ['label', label],
    ['identity', identityOf(context.name)],
    ...storage.settings(context),
  ];
  let whyReadOnly = storage.whyReadOnly?.(options);
  let readOnly = settings.readOnly || whyReadOnly !== undefined;

  async function connect(creates = false): Promise<Connection> {
    const all: LinkSettings = [...common, ['write', Number(!readOnly)], ['create', Number(creates)]];
    const link = new LibraryLink(
      thread.aio.loop,
      storage.library,
      all,
      options.timeout ?? DEFAULT_TIMEOUT_SECONDS,
    );
    try {
      return await (storage.connect?.(link) ?? Connection.open(link));
    } catch (error) {
      await link.close();
      throw error;
    }
  }

  async function reconnect(): Promise<Connection> {
    const next = await connect();
    if (isSameImage(facts, next.facts, driver.leastBytes)) return next;
    await next.close();
    throw new EngineError('EIO', 'the image has changed on the server');
  }

  const first = await connect(objects?.create === true)
    .catch((error: unknown) => {
      if (readOnly || !settings.autoReadOnly || !hasCode(error, 'EACCES', 'EPERM', 'EROFS')) throw error;
      readOnly = true;
      return connect();
    })
    .catch((error: unknown) => {
      tolerateOutage(context, error);
      const previous = context.previous as SharedCluster;
      readOnly = whyReadOnly !== undefined || staysReadOnly(context, previous);
      return { ...NO_LINK, facts: { ...previous.facts, sizeBytes: getSize(previous.size) } };
    });
  const { facts } = first;
  if (facts.isWriteProtected) whyReadOnly = 'it is write-protected';
  if (whyReadOnly !== undefined && !settings.readOnly && !settings.autoReadOnly) {
    await first.close();
    throw readOnlyError('it', whyReadOnly);
  }
  readOnly ||= facts.isWriteProtected;
  const flushRequest = storage.traits.writesAreDurable || settings.noFlush ? undefined : FLUSH;
  const delayMs = (options['reconnect-delay'] ?? storage.defaultDelaySeconds) * 1000;
  const server = { label, delayMs, flushRequest, reportsLossOnce: true, connect: reconnect };
  const session = new RemoteSession<Request, void>(thread, server, first);
  const shared = { ...storage.traits, size: createSize(facts.sizeBytes), readOnly, label, facts };
  const driver = new ClusterDriver(context, shared, session);
  return { driver, shared };
}

export function defineStorage<Options extends Patience>(
  storage: Storage<Options>,
): DriverDefinition<Options, SharedCluster> {
  return {
    objectRoles: storage.objectRoles ?? {},
    async open(context) {
      const label = storage.label(context.options);
      try {
        return await open(storage, context, label);
      } catch (error) {
        throw EngineError.from(error, `Cannot open ${label}`);
      }
    },
    attach: (context, shared) => new ClusterDriver(context, shared),
  };
}
