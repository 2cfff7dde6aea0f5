import { mkdirSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { engineProgram, requireFuseUring } from '../contenders/engine.js';
import type { Contender, Context, Disk, Endpoint, Suite, Target, Workload } from '../model.js';
import { run } from '../system/child.js';
import { ensureUnmounted } from '../system/mounts.js';
import { keyval } from '../system/options.js';
import { startServer } from '../system/server.js';
import { idleFootprint } from '../workloads/footprint.js';

const kinds = ['io-uring', 'dev-fuse', 'nbd'] as const;
type Kind = (typeof kinds)[number];
const counts = [1, 10, 100];
const imageSizeBytes = 1 << 20;

/** One export, with an image of its own. */
interface Member {
  flags: string[];
  mountpoint: string;
  /** How qemu-io, whose commands have no quoting, reaches it from its folder. */
  address: string;
}

function member(kind: Kind, id: string, folder: string): Member {
  const [filename, mountpoint] = [join(folder, `${id}.img`), join(folder, `${id}.raw`)];
  for (const path of [filename, mountpoint]) writeFileSync(path, '');
  truncateSync(filename, imageSizeBytes);
  const node = { driver: 'raw', 'node-name': id, 'file.driver': 'file', 'file.filename': filename };
  const how =
    kind === 'nbd' ? { type: 'nbd' } : { type: 'fuse', mountpoint, 'io-uring': kind === 'io-uring' };
  return {
    flags: ['--blockdev', keyval(node), '--export', keyval({ ...how, id, 'node-name': id, writable: true })],
    mountpoint,
    address: kind === 'nbd' ? `nbd:unix:nbd.sock:exportname=${id}` : `${id}.raw`,
  };
}

/** So that an export that stays busy after its first client would show. */
async function readFromEach(members: Member[], folder: string, { signal }: Context): Promise<void> {
  const commands = members.flatMap(({ address }) => [
    `open -r -o driver=raw ${address}`,
    'read 0 4k',
    'close',
  ]);
  await run(
    'qemu-io',
    commands.flatMap((command) => ['-c', command]),
    { timeoutMs: 60_000, signal, folder },
  );
}

async function serveMany(kind: Kind, count: number, disk: Disk, context: Context): Promise<Endpoint> {
  if (kind === 'io-uring') await requireFuseUring();
  const folder = join(context.scratchFolder, 'scale');
  mkdirSync(folder, { recursive: true });
  const members = Array.from({ length: count }, (_, index) => member(kind, `disk${index}`, folder));
  const nbdServer = ['--nbd-server', keyval({ 'addr.type': 'unix', 'addr.path': join(folder, 'nbd.sock') })];
  const flags = [...(kind === 'nbd' ? nbdServer : []), ...members.flatMap((each) => each.flags)];
  const unmount = async (): Promise<void> => {
    for (const { mountpoint } of members) await ensureUnmounted(mountpoint);
  };
  const server = await startServer(engineProgram(flags, disk, context), context).catch(
    async (error: unknown) => {
      await unmount();
      throw error;
    },
  );
  const stop = (hurry: boolean): Promise<void> => server.stop(hurry).finally(unmount);
  await readFromEach(members, folder, context).catch(async (error: unknown) => {
    await stop(true);
    throw error;
  });
  return { path: kind === 'nbd' ? disk.path : members[0]!.mountpoint, fioOptions: {}, server, stop };
}

function contender(kind: Kind, count: number): Contender {
  return {
    name: `${kind}-${count}`,
    variants: () => [{ label: 'engine', start: (disk, context) => serveMany(kind, count, disk, context) }],
  };
}

function targetsOf(kind: Kind, count: number, fewer: number | undefined): Target[] {
  const name = `${kind}-${count}`;
  const idle: Target = { contender: name, metric: 'idleCpuPercent', relation: '<', bound: 1 };
  if (fewer === undefined) return [idle];
  const growth = {
    contender: name,
    baseline: `${kind}-${fewer}`,
    relation: '<',
    bound: count / fewer,
  } as const;
  return [{ ...growth, metric: 'readyMs' }, { ...growth, metric: 'idleMemoryMebibytes' }, idle];
}

function workload(kind: Kind): Workload {
  return {
    name: `scale-${kind}`,
    title: `1, 10 and 100 exports over ${kind}, two IOThreads`,
    metric: 'readyMs',
    contenders: counts.map((count) => `${kind}-${count}`),
    targets: counts.flatMap((count, index) => targetsOf(kind, count, counts[index - 1])),
    prepare({ scratchFolder }) {
      const path = join(scratchFolder, 'scale', 'disk0.img');
      return Promise.resolve({ path, format: 'raw', sizeBytes: imageSizeBytes, direct: false, iothreads: 2 });
    },
    measure: async (endpoint, ...rest) => ({
      readyMs: endpoint.server!.readyMs,
      ...(await idleFootprint(endpoint, ...rest)),
    }),
  };
}

export const scaleSuite: Suite = {
  name: 'scale',
  title: 'Start-up time, memory and idle CPU by the number of exports',
  contenders: kinds.flatMap((kind) => counts.map((count) => contender(kind, count))),
  peers: [],
  workloads: kinds.map(workload),
};
