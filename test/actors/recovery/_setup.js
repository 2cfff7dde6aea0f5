import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { iothreads, startEngine } from '../../helpers/engine.js';

/** An engine whose nodes are at home on `#pool0`, with the further IOThreads `a` and `b`. */
export function threeThreads(t, blockdevs, { objects = [], ...config } = {}) {
  return startEngine(t, {
    iothreads: 1,
    objects: [...iothreads('a', 'b'), ...objects],
    blockdevs,
    ...config,
  });
}

/** Resolves to the event of the restart. */
export async function kill(engine, id, options) {
  const restarted = once(engine, 'IOTHREAD_RESTARTED');
  await engine.execute('x-kill-iothread', { id, counted: false, ...options });
  return (await restarted)[0];
}

/** Like the command sent out of band: it does not wait for the operation that is running. */
export function strike({ supervisor: { threads, recovery } }, id) {
  const { life } = threads.all.find(({ name }) => name === id);
  recovery.excused.add(life);
  life.kill();
}

export const countDescriptors = () => readdirSync('/proc/self/fd').length;
