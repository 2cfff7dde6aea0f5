// Real iSCSI, Gluster and Ceph servers for tests and benchmarks. They listen on loopback and keep all in one folder.
import { execFile, spawn } from 'node:child_process';
import { randomInt, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, openSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { retryUntil } from '../../engine/protocols/remote/session.js';

const PATIENCE_MS = 60_000;
export const CHAP = { user: 'alice', password: 'chap-password-1234' };

export interface ClusterServer {
  /** Stores a copy of a local file. An iSCSI target serves the file itself. */
  put(name: string, path: string): Promise<{ options: Record<string, unknown>; uri: string }>;
  restart(): Promise<void>;
  freeze(): Promise<void>;
  thaw(): void;
  stop(): Promise<void>;
}

interface Daemon {
  /** Returns the processes that it went to. */
  signal(name: NodeJS.Signals): number[];
  stop(name?: NodeJS.Signals): Promise<void>;
}

async function run([command, ...words]: string[], env = process.env): Promise<string> {
  return (await promisify(execFile)(command!, words, { env, timeout: PATIENCE_MS })).stdout;
}

const patiently = <T>(attempt: () => Promise<T>): Promise<T> =>
  retryUntil(performance.now() + PATIENCE_MS, attempt);
const words = (text: string): string[] => text.split(' ');

/** An address of its own lets each server have its usual port. */
const loopbackAddress = (): string => `127.${randomInt(1, 255)}.${randomInt(1, 255)}.${randomInt(2, 255)}`;

/** A field of a process's or a thread's status. Undefined once it has ended. */
function statusOf(id: number | string, field: string): string | undefined {
  try {
    return new RegExp(`^${field}:\\s+(\\S+)`, 'm').exec(readFileSync(`/proc/${id}/status`, 'utf8'))?.[1];
  } catch {
    return undefined;
  }
}

function familyOf(pid: number): number[] {
  const pids = readdirSync('/proc').map(Number).filter(Number.isInteger);
  const parents = pids.map((one) => Number(statusOf(one, 'PPid')));
  const family = [pid];
  for (const member of family) family.push(...pids.filter((_, index) => parents[index] === member));
  return family;
}

/** It dies with this process. Signals reach its children too. */
function startDaemon(folder: string, command: string[], env = process.env): Daemon {
  const log = openSync(join(folder, 'output.log'), 'a');
  const child = spawn('setpriv', ['--pdeathsig', 'KILL', ...command], { env, stdio: ['ignore', log, log] });
  const ended = once(child, 'exit');
  function signal(name: NodeJS.Signals): number[] {
    if (child.exitCode !== null || child.signalCode !== null) return [];
    const family = familyOf(child.pid!).reverse();
    for (const pid of family) {
      try {
        process.kill(pid, name);
      } catch {
        // It has just ended.
      }
    }
    return family;
  }
  return {
    signal,
    async stop(name = 'SIGKILL') {
      signal(name);
      await ended;
    },
  };
}

/** On a busy machine, threads go on serving for a while after the signal. */
function awaitStopped(pids: number[]): Promise<void> {
  return patiently(async () => {
    const threads = await Promise.all(pids.map((pid) => readdir(`/proc/${pid}/task`).catch(() => [])));
    if (threads.flat().some((id) => /[^TZ]/.test(statusOf(id, 'State') ?? '')))
      throw new Error('The server has not stopped');
  });
}

function controls(current: () => Daemon): Pick<ClusterServer, 'freeze' | 'thaw' | 'stop'> {
  return {
    freeze: () => awaitStopped(current().signal('SIGSTOP')),
    thaw: () => void current().signal('SIGCONT'),
    stop: () => current().stop(),
  };
}

async function orStop(server: ClusterServer, start: () => Promise<unknown>): Promise<ClusterServer> {
  await start().catch(async (error: unknown) => {
    await server.stop();
    throw error;
  });
  return server;
}

/** Targets whose names start with `chap` need `CHAP` and header digests. */
export function startIscsi(folder: string): Promise<ClusterServer> {
  const portal = `${loopbackAddress()}:3260`;
  const env = { ...process.env, TGT_IPC_SOCKET: join(folder, 'control') };
  const admin = (text: string, ...rest: string[]): Promise<string> =>
    run(['/usr/sbin/tgtadm', ...words(`--lld iscsi ${text}`), ...rest], env);
  const targets: [target: string, path: string][] = [];
  let daemon: Daemon;
  async function declare(id: number): Promise<void> {
    const [target, path] = targets[id - 1]!;
    await admin(`-m target -o new -t ${id} -T ${target}`);
    await admin(`-m logicalunit -o new -t ${id} -l 1 -b`, path);
    await admin(`-m logicalunit -o update -t ${id} -l 1 --params thin_provisioning=1`);
    if (target.includes(':chap')) {
      await admin(`-m account -o bind -t ${id} --user ${CHAP.user}`);
      await admin(`-m target -o update -t ${id} -n HeaderDigest -v CRC32C`);
    }
    await admin(`-m target -o bind -t ${id} -I ALL`);
  }
  async function start(): Promise<void> {
    daemon = startDaemon(folder, words(`/usr/sbin/tgtd -f --iscsi portal=${portal}`), env);
    await patiently(() => admin(`-m account -o new --user ${CHAP.user} --password ${CHAP.password}`));
    for (let id = 1; id <= targets.length; id++) await declare(id);
  }
  async function put(name: string, path: string): ReturnType<ClusterServer['put']> {
    const target = `iqn.2001-04.com.example:${name}`;
    await declare(targets.push([target, path]));
    return {
      options: { driver: 'iscsi', transport: 'tcp', portal, target, lun: 1 },
      uri: `iscsi://${portal}/${target}/1`,
    };
  }
  return orStop({ ...controls(() => daemon), put, restart: () => daemon.stop().then(start) }, start);
}

/** glusterd has fixed paths, and its bricks leave it, so it gets its own mounts and process ids. */
const GLUSTERD_SCRIPT = `
  mount --bind "$1/run" /run && mount --bind "$1/log" /var/log && mount --bind "$1/state" /var/lib/glusterd &&
  mount --bind "$1/nsswitch.conf" /etc/nsswitch.conf && exec /usr/sbin/glusterd -N -f "$1/glusterd.vol"`;

export function startGluster(folder: string): Promise<ClusterServer> {
  const host = loopbackAddress();
  const socket = join(folder, 'glusterd.socket');
  for (const name of ['run/gluster', 'log/glusterfs', 'state'])
    mkdirSync(join(folder, name), { recursive: true });
  writeFileSync(join(folder, 'nsswitch.conf'), 'passwd: files\ngroup: files\nhosts: files\n');
  const settings = [
    'working-directory /var/lib/glusterd',
    'transport-type socket',
    `transport.socket.bind-address ${host}`,
    `glusterd-sockfile ${socket}`,
  ];
  const lines = [
    'volume management',
    'type mgmt/glusterd',
    ...settings.map((each) => `option ${each}`),
    'end-volume\n',
  ];
  writeFileSync(join(folder, 'glusterd.vol'), lines.join('\n'));
  const admin = (text: string): Promise<string> =>
    run([
      '/usr/sbin/gluster',
      `--glusterd-sock=${socket}`,
      ...words(`--log-file=/dev/null --mode=script volume ${text}`),
    ]);
  let daemon: Daemon;
  function start(): Promise<string> {
    daemon = startDaemon(folder, [
      ...words('unshare --mount-proc --pid --kill-child sh -c'),
      GLUSTERD_SCRIPT,
      'sh',
      folder,
    ]);
    return patiently(() => admin('list'));
  }
  const awaitBrick = (): Promise<void> =>
    patiently(async () => {
      if (!/Online +: Y/.test(await admin('status disks detail'))) throw new Error('The brick is not online');
    });
  async function put(name: string, path: string): ReturnType<ClusterServer['put']> {
    // The brick adopts a file at its first look-up.
    await run(['cp', path, join(folder, 'brick', name)]);
    const server = [{ type: 'inet', host, port: '24007' }];
    return {
      options: { driver: 'gluster', volume: 'disks', path: name, server },
      uri: `gluster://${host}/disks/${name}`,
    };
  }
  const restart = (): Promise<void> => daemon.stop().then(start).then(awaitBrick);
  return orStop({ ...controls(() => daemon), put, restart }, async () => {
    await start();
    await admin(`create disks ${host}:${folder}/brick force`);
    await admin('start disks');
    await awaitBrick();
  });
}

function cephConfiguration(folder: string, fsid: string): string {
  return `[global]
fsid = ${fsid}
mon_host = v2:127.0.0.1:${randomInt(10_000, 30_000)}
public_addr = 127.0.0.1
cluster_addr = 127.0.0.1
ms_bind_msgr1 = false
ms_max_backoff = 0.5
keyring = ${folder}/keyring
run_dir = ${folder}
crash_dir = ${folder}
admin_socket = ""
log_file = /dev/null
mon_cluster_log_file = /dev/null
mon_data = ${folder}/mon
mon_data_avail_crit = 0
paxos_propose_interval = 0.02
paxos_min_wait = 0.01
osd_data = ${folder}/osd
osd_objectstore = memstore
memstore_device_bytes = ${8 * 2 ** 30}
osd_fast_shutdown = false
osd_op_queue = wpq
osd_pool_default_size = 1
osd_pool_default_pg_autoscale_mode = off
`;
}

/** One monitor and one in-memory OSD, with cephx. The OSD is what restarts and freezes. */
export async function startCeph(folder: string): Promise<ClusterServer & { key: string; monitor: string }> {
  const [fsid, osdId] = [randomUUID(), randomUUID()];
  const [conf, keyring, map] = ['ceph.conf', 'keyring', 'monmap'].map((name) => join(folder, name)) as [
    string,
    string,
    string,
  ];
  const configuration = cephConfiguration(folder, fsid);
  const monitor = /v2:(\S+)/.exec(configuration)![1]!;
  const key = (await run(words('ceph-authtool --gen-print-key'))).trim();
  const entry = (name: string): string =>
    `[${name}]\nkey = ${key}\ncaps mon = "allow *"\ncaps osd = "allow *"\n`;
  writeFileSync(conf, configuration);
  writeFileSync(keyring, ['mon.', 'client.admin', 'osd.0'].map(entry).join(''));
  mkdirSync(join(folder, 'osd'));
  const tool = (text: string, ...rest: string[]): string[] => [...words(text), ...rest, '-c', conf];
  await run(tool(`monmaptool --create --fsid ${fsid} --addv a [v2:${monitor}]`, map));
  await run(tool('ceph-mon -i a --mkfs --monmap', map));
  const mon = startDaemon(folder, tool('ceph-mon -i a -f'));
  let osd: Daemon | undefined;
  const startOsd = (): void => void (osd = startDaemon(folder, tool('ceph-osd -i 0 -f')));
  const server: ClusterServer = {
    ...controls(() => osd!),
    async stop() {
      await Promise.all([osd?.stop(), mon.stop()]);
    },
    // It saves its objects only when it is asked to stop.
    restart: () => osd!.stop('SIGTERM').then(startOsd),
    async put(image, path) {
      await run(tool('rbd import --no-progress', path, `disks/${image}`));
      return {
        options: { driver: 'rbd', pool: 'disks', image, conf },
        uri: `rbd:disks/${image}:conf=${conf}`,
      };
    },
  };
  await orStop(server, async () => {
    await Promise.all([
      run(tool(`ceph osd create ${osdId}`)),
      run(tool('ceph osd pool create disks 4')),
      run(tool(`ceph-osd -i 0 --mkfs --no-mon-config --osd-uuid ${osdId}`)),
    ]);
    startOsd();
    await run(tool('rbd ls disks'));
  });
  return { ...server, key, monitor };
}
