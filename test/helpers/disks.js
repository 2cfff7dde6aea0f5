// Whole disks, for tests that compare what a format holds with what was put in.
import { startEngine } from './engine.js';
import { seeded } from './model.js';
import { KIB } from './scratch.js';

/** Noise, text and holes, none of them on a cluster's boundary. */
export function sampleDisk(size, seed = 1) {
  const bytes = Buffer.alloc(size);
  const random = seeded(seed);
  for (let offset = 1000; offset < size; offset += 500 * KIB) {
    random.bytes(150 * KIB).copy(bytes, offset);
    bytes.fill(`text at ${offset} `, Math.min(size, offset + 150 * KIB), Math.min(size, offset + 300 * KIB));
  }
  return bytes.fill('the end', size - 700);
}

/** One engine that opens the images of an `imageFolder`, one at a time. */
export async function imageOpener(t, files) {
  const engine = await startEngine(t, { iothreads: 2 });
  async function useNode(options, action) {
    await engine.execute('blockdev-add', { 'node-name': 'disk', ...options });
    const disk = await engine.open('disk');
    try {
      return await action(disk);
    } finally {
      await disk.close();
      await engine.execute('blockdev-del', { 'node-name': 'disk' });
    }
  }
  const use = (driver, name, action, options) =>
    useNode({ driver, file: { driver: 'file', filename: files.path(name) }, ...options }, action);
  const read = (driver, name, options) =>
    use(driver, name, async (disk) => Buffer.from(await disk.read(0, disk.size)), {
      'read-only': true,
      ...options,
    });
  return { engine, useNode, use, read };
}
