// What happens to the daemon besides the modelled requests and the jobs. Each function does it once.
import { randomInt } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '../../test/helpers/process.js';
import { EXPORT_KINDS, pick, Regions } from './disk.js';

export const IOTHREAD_COUNT = 3;
/** The last thread is spared, because a restart would hide what a thread leaks. */
const MORTAL_THREADS = ['#pool0', '#pool1'];
const FIO_FLAGS = ['--name=soak', '--thread', '--iodepth=16', '--bsrange=4k-256k', `--size=${Regions.bytes}`];
const VERIFY_FLAGS = ['--rw=randwrite', '--verify=crc32c', '--verify_fatal=1', '--verify_state_save=0'];

export async function verifyWithFio(session, disk) {
  const door = disk.door(pick(EXPORT_KINDS));
  const { epoch } = session;
  const flags = [...FIO_FLAGS, ...door.fioFlags, ...VERIFY_FLAGS, `--offset=${Regions.verified}`];
  try {
    await session.run('fio', [...flags, `--randseed=${randomInt(2 ** 31)}`]);
    session.count('fio passes');
  } catch (error) {
    const isWrongData = /verify failed|^verify:|bad (magic|header)/m.test(error.message);
    if (isWrongData || !door.mayDisconnect || !session.sawDeathSince(epoch)) throw error;
    session.count('fio passes cut off by a kill');
  }
}

/** Runs `interrupt` while a client has requests in flight, and then kills the client. */
async function cutOffClient(session, door, interrupt) {
  const load = ['--rw=randrw', '--time_based', '--runtime=60', `--offset=${Regions.abandoned}`];
  const { child, result } = session.launch('fio', [...FIO_FLAGS, ...door.fioFlags, ...load]);
  await sleep(400 + randomInt(600));
  await interrupt?.();
  child.kill('SIGKILL');
  await session.watch(`the end of a killed client of ${door.name}`, result);
}

export async function killClient(session, disk) {
  await cutOffClient(session, disk.door(pick(EXPORT_KINDS)));
  session.count('killed clients');
  await sleep(randomInt(1000));
}

/** Opens a disk, exports it, uses it, and takes both away from under a client. */
export async function churn(session, disk) {
  const execute = (...command) => session.execute('churn', ...command);
  const kind = pick(EXPORT_KINDS);
  const [id, door] = [disk.exportId(kind), disk.door(kind)];
  const hasNode = async () =>
    (await execute('query-named-block-nodes')).some((node) => node['node-name'] === disk.name);
  const findExport = async () => (await execute('query-block-exports')).find((found) => found.id === id);
  const isGone = async () => !(await findExport());
  await execute('blockdev-add', disk.blockdev, hasNode);
  await execute('block-export-add', disk.prepareExport(kind), findExport);
  for (let count = 0; count < 30; count++) await disk.step(pick(disk.lanes), door);
  await door.close();
  await cutOffClient(session, door, () => execute('block-export-del', { id, mode: 'hard' }, isGone));
  await eventually(isGone, `the export ${id} to go`);
  await execute('blockdev-del', { 'node-name': disk.name }, async () => !(await hasNode()));
  session.count('exports added and deleted');
}

export async function killThread(session, meanIntervalMs, isOver) {
  const dueMs = performance.now() + 2 * meanIntervalMs * Math.random();
  while (performance.now() < dueMs) {
    if (isOver()) return;
    await sleep(50);
  }
  const execute = (...command) => session.execute('main', ...command);
  // It is answered only once a restart that has begun is over.
  const restarts = async () =>
    (await execute('x-query-io-stats')).iothreads.reduce((sum, thread) => sum + thread.restarts, 0);
  const before = await restarts();
  const how = pick(['terminate', 'terminate', 'throw', 'exit']);
  session.epoch++;
  await execute('x-kill-iothread', { id: pick(MORTAL_THREADS), how, counted: false });
  await eventually(async () => (await restarts()) > before, 'a restart');
  session.epoch++;
  session.count('killed IOThreads');
}
