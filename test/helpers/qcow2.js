import { readFileSync } from 'node:fs';
import { iothreads, startEngine } from './engine.js';
import { attempt, run } from './process.js';

export function qcow2Node(filename, options = {}) {
  return {
    'node-name': 'disk',
    driver: 'qcow2',
    discard: 'unmap',
    file: { driver: 'file', filename },
    ...options,
  };
}

/** The node, opened from its home thread and from two others. */
export async function openOnThreeThreads(t, blockdev) {
  const engine = await startEngine(t, { iothreads: 1, objects: iothreads('a', 'b'), blockdevs: [blockdev] });
  const disks = await Promise.all([undefined, 'a', 'b'].map((iothread) => engine.open('disk', { iothread })));
  return { engine, disks };
}

export function qemuIo(image, ...commands) {
  return run('qemu-io', [...commands.flatMap((command) => ['-c', command]), image]);
}

/** The disk's contents, as QEMU reads them. */
export async function readWithQemu(image, ...flags) {
  await run('qemu-img', ['convert', ...flags, '-t', 'unsafe', '-O', 'raw', image, `${image}.raw`]);
  return readFileSync(`${image}.raw`);
}

/** 'clean', 'leaks', or qemu-img's complaint. */
export async function checkWithQemu(image) {
  const { code, stdout, stderr } = await attempt('qemu-img', ['check', '-f', 'qcow2', image]);
  return { 0: 'clean', 3: 'leaks' }[code] ?? stderr + stdout;
}
