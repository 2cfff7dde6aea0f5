import { iothreads, startEngine } from '../../helpers/engine.js';

/** An engine with the IOThreads `a` and `b`, and the node `disk` opened on each. */
export async function openOnTwoThreads(t, blockdevs, objects = []) {
  const engine = await startEngine(t, {
    iothreads: 1,
    objects: [...iothreads('a', 'b'), ...objects],
    blockdevs,
  });
  const disks = [await engine.open('disk', { iothread: 'a' }), await engine.open('disk', { iothread: 'b' })];
  return { engine, disks };
}

export function qcow2(filename, options = {}) {
  return { driver: 'qcow2', file: { driver: 'file', filename }, ...options };
}

/** `ok`, or the code that a request failed with. */
export function outcome(request) {
  return request.then(
    () => 'ok',
    (error) => error.code,
  );
}
