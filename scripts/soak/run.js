// The soak is a series of rounds. In each, everything happens at once; after each, all is quiet and is checked.
import { setTimeout as sleep } from 'node:timers/promises';
import { mountsUnder } from '../../test/helpers/scratch.js';
import { churn, IOTHREAD_COUNT, killClient, killThread, verifyWithFio } from './activities.js';
import { Disk, EXPORT_KINDS, pick } from './disk.js';
import { Footprint } from './footprint.js';
import { Jobs } from './jobs.js';
import { Session } from './session.js';

const MIN_ROUNDS = 4;
const ROUND_MS = 15_000;
const LOG_TAIL_LENGTH = 4000;

async function serveDisks(session) {
  const disks = [new Disk(session, 'plain', 'raw', false), new Disk(session, 'sparse', 'qcow2', true)];
  const visitor = new Disk(session, 'visitor', 'qcow2', false);
  await Promise.all([session.start(IOTHREAD_COUNT), ...[...disks, visitor].map((disk) => disk.create())]);
  for (const disk of disks) {
    await session.execute('main', 'blockdev-add', disk.blockdev);
    for (const kind of EXPORT_KINDS)
      await session.execute('main', 'block-export-add', disk.prepareExport(kind));
  }
  return { disks, visitor, jobs: new Jobs(session, disks) };
}

async function runRound(session, { disks, visitor, jobs }, durationMs, killIntervalMs) {
  const endMs = performance.now() + durationMs;
  const isOver = () => session.isClosing || performance.now() > endMs;
  const repeat = async (action) => {
    while (!isOver()) await action();
  };
  const driveLane = async (disk, lane) => {
    const doors = EXPORT_KINDS.map((kind) => disk.door(kind));
    await repeat(() => disk.step(lane, pick(doors))).catch(session.fail);
    for (const door of doors) await door.close();
  };
  await Promise.all([
    ...disks.flatMap((disk) => disk.lanes.map((lane) => driveLane(disk, lane))),
    repeat(() => verifyWithFio(session, pick(disks))),
    repeat(() => killClient(session, pick(disks))),
    repeat(() => churn(session, visitor)),
    repeat(() => jobs.runOne()),
    killIntervalMs && repeat(() => killThread(session, killIntervalMs, isOver)),
  ]);
  for (const disk of disks) await disk.verifyThrough(pick(EXPORT_KINDS));
}

async function runRounds(session, { durationMs, killIntervalMs }) {
  const served = await serveDisks(session);
  const footprint = new Footprint();
  const rounds = Math.max(MIN_ROUNDS, Math.round(durationMs / ROUND_MS));
  const startMs = performance.now();
  for (let round = 1; round <= rounds; round++) {
    const leftMs = startMs + (durationMs * round) / rounds - performance.now();
    await runRound(session, served, Math.max(leftMs, durationMs / rounds / 2), killIntervalMs);
    // The daemon has yet to notice the last connections close.
    await sleep(200);
    console.error(`Round ${round} of ${rounds}: ${footprint.sample(session.daemon.child.pid)}`);
  }
  await session.stopDaemon();
  const mounts = mountsUnder(session.files.folder);
  if (mounts.length > 0) throw new Error(`The daemon left ${mounts.join(', ')} mounted.`);
  for (const disk of [...served.disks, served.visitor]) await disk.verifyImage(disk.image, disk.format);
  return footprint.judge();
}

function report(session, levels, failure) {
  const line = (name, value) => console.log(`${name.padEnd(30)} ${value}`);
  line('exports', EXPORT_KINDS.join(', '));
  for (const name of Object.keys(session.tally).sort()) line(name, session.tally[name]);
  for (const { name, early, late, limit } of levels)
    line(name, `${early} early, ${late} late (limit ${limit})`);
  const grown = levels.filter(({ late, limit }) => late > limit).map(({ name }) => name);
  const problem = failure?.message ?? (grown.length > 0 ? `Not flat: ${grown.join(', ')}.` : undefined);
  console.log(
    problem ? `FAILED. ${problem}` : 'Passed: no wrong byte, no hang, flat memory and descriptors.',
  );
  return problem === undefined;
}

/** Prints a report, and resolves to whether the daemon passed. It leaves no process, mount or file. */
export async function soak(settings) {
  const session = new Session();
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'])
    process.once(signal, () => session.fail(new Error(`Stopped by ${signal}.`)));
  try {
    return report(session, await Promise.race([runRounds(session, settings), session.failed]));
  } catch (error) {
    console.error(`The end of the daemon's log:\n${session.daemon?.output.stderr.slice(-LOG_TAIL_LENGTH)}`);
    return report(session, [], error);
  } finally {
    await session.close();
  }
}
