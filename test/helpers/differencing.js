// What the tests of vhdx, vpc and vdi have in common.
import { startEngine } from './engine.js';
import { IMAGE } from './format-conformance.js';
import { python } from './process.js';

/** The disk as libvhdi reads it. `names` is a chain, from the base up. */
export async function readWithLibvhdi(files, names = [IMAGE]) {
  await python(
    `
    import pyvhdi
    chain = []
    for path in args[1:]:
        chain.append(pyvhdi.open(path))
        if len(chain) > 1: chain[-1].set_parent(chain[-2])
    with open(args[0], 'wb') as out: out.write(chain[-1].read(chain[-1].media_size))
    `,
    ...['libvhdi.raw', ...names].map(files.path),
  );
  return files.read('libvhdi.raw');
}

/** An engine that opens the images of one folder, each for one action. */
export async function imageOpener(t, files, driver) {
  const engine = await startEngine(t, { iothreads: 1, objects: [{ 'qom-type': 'iothread', id: 'other' }] });
  async function use(name, options, action) {
    const file = { driver: 'file', filename: files.path(name) };
    await engine.execute('blockdev-add', { 'node-name': 'disk', driver, file, ...options });
    const disk = await engine.open('disk', { iothread: 'other' });
    try {
      return await action(disk);
    } finally {
      await disk.close();
      await engine.execute('blockdev-del', { 'node-name': 'disk' });
    }
  }
  const readAll = (disk) => disk.read(0, disk.size);
  return {
    use,
    logged: engine.logged,
    read: (name, options) => use(name, { 'read-only': true, ...options }, readAll),
    /** Each of `cases` is a message, and a function that damages the bytes or returns others. */
    async assertRefused(good, cases) {
      for (const [message, damage] of cases) {
        const copy = Buffer.from(good);
        const result = damage(copy);
        const bad = Buffer.isBuffer(result) ? result : copy;
        files.file('damaged', bad);
        await t.throwsAsync(use('damaged', {}, readAll), { message });
        t.true(files.read('damaged').equals(bad), String(message));
      }
    },
  };
}

/** `engine img` must describe an image as qemu-img does, and convert to it. Returns the converted file's bytes. */
export async function assertToolsAgree(t, files, format, creation, contents) {
  files.file('source.raw', contents);
  await files.img(`convert -f raw -O ${format} -o ${creation} source.raw converted`);
  await t.notThrowsAsync(files.qemu(`compare -f raw -F ${format} source.raw converted`));
  const ours = JSON.parse(await files.img('info --output=json converted'));
  t.like(JSON.parse(await files.qemu(`info -f ${format} --output=json converted`)), ours);
  return files.read('converted');
}
