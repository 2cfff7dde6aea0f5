import { once } from 'node:events';
import { readdirSync, readFileSync, symlinkSync } from 'node:fs';
import * as fs from 'node:fs/promises';
import test from 'ava';
import fc from 'fast-check';
import { parseMountTable } from '../../../../dist/engine/exports/fuse/mount-table.js';
import {
  fuseExport,
  iothreads,
  rawNode,
  serveImage,
  startDaemon,
  startEngine,
  testOnBothTransports,
} from '../../../helpers/engine.js';
import { attempt, eventually, launch, run } from '../../../helpers/process.js';
import { MIB, mountsUnder, scratch } from '../../../helpers/scratch.js';

testOnBothTransports(
  'an image is served on its own path, and is itself again afterwards',
  async (t, transport) => {
    const image = scratch(t).file('a disk, café\\.img', 'headbody');
    const engine = await startEngine(t, {
      blockdevs: [rawNode(image, { offset: 4 })],
      exports: [fuseExport(image, transport)],
    });
    t.is(await run('cat', [image]), 'body');
    await fs.writeFile(image, 'BO', { flag: 'r+' });
    await engine.close();
    t.deepEqual(mountsUnder(image), []);
    t.is(readFileSync(image, 'utf8'), 'headBOdy');
  },
);

testOnBothTransports(
  'an outside umount ends that export alone, and unlocks its image',
  async (t, transport) => {
    const files = scratch(t);
    const [first, second] = ['first', 'second'].map((id) => ({
      ...{ type: 'fuse', id, writable: true, ...transport },
      ...{ image: files.file(`${id}.img`, Buffer.alloc(512, id)), mountpoint: files.file(`${id}.raw`) },
    }));
    const engine = await startEngine(t, { exports: [first, second] });
    const deleted = once(engine, 'BLOCK_EXPORT_DELETED');
    await run('umount', [first.mountpoint]);
    t.deepEqual(await deleted, [{ id: 'first' }]);
    t.like(await engine.execute('query-block-exports'), { length: 1, 0: { id: 'second' } });
    await run('qemu-io', ['-f', 'raw', '-c', 'write 0 512', first.image]);
    t.regex(await run('cat', [second.mountpoint]), /^second/);
  },
);

testOnBothTransports(
  'an engine clears the dead mount that kill -9 left over its image',
  async (t, transport) => {
    const files = scratch(t);
    const image = files.file('disk.img', 'survivor');
    symlinkSync('disk.img', files.path('link'));
    const config = { blockdevs: [rawNode(image)], exports: [fuseExport(files.path('link'), transport)] };
    await (await startDaemon(t, config)).stop('SIGKILL');
    t.regex((await attempt('cat', [image])).stderr, /not connected|connection abort/);
    await startDaemon(t, config);
    t.is(await run('cat', [image]), 'survivor');
    t.is(mountsUnder(image).length, 1);
  },
);

testOnBothTransports(
  'stopping writes back pages that a client has dirtied but not synced',
  async (t, transport) => {
    const { engine, image, mountpoint } = await serveImage(t, MIB, transport);
    const script = `import mmap, os, sys
view = mmap.mmap(os.open(sys.argv[1], os.O_RDWR), 0)
view[0:5] = b'dirty'
print('ready', flush=True)
sys.stdin.read()`;
    const client = launch('/usr/bin/python3', ['-c', script, mountpoint]);
    await eventually(() => client.output.stdout);
    await engine.close();
    client.child.stdin.end();
    await client.result;
    t.is(readFileSync(image, 'latin1').slice(0, 5), 'dirty');
  },
);

testOnBothTransports(
  'a client that keeps the file open gets errors once the export is deleted',
  async (t, transport) => {
    const { engine, mountpoint } = await serveImage(t, MIB, transport);
    const file = await fs.open(mountpoint, 'r+');
    await engine.execute('block-export-del', { id: 'fuse' });
    await t.throwsAsync(file.write('lost'), { code: 'ENOTCONN' });
    await file.close().catch(() => undefined);
    t.deepEqual(mountsUnder(mountpoint), []);
  },
);

testOnBothTransports(
  'one IOThread serves an export whose image is another of its exports',
  async (t, transport) => {
    const files = scratch(t);
    const [image, lower, upper] = [
      files.file('disk.img', 'headbody'),
      files.file('lower'),
      files.file('upper'),
    ];
    const engine = await startEngine(t, {
      iothreads: 1,
      blockdevs: [rawNode(image)],
      exports: [fuseExport(lower, transport)],
    });
    await engine.execute('blockdev-add', rawNode(lower, { 'node-name': 'upper', offset: 4 }));
    await engine.execute(
      'block-export-add',
      fuseExport(upper, { ...transport, id: 'upper', 'node-name': 'upper' }),
    );
    await fs.writeFile(upper, 'BO', { flag: 'r+', flush: true });
    t.is(await run('cat', [upper]), 'BOdy');
    await engine.close();
    t.is(readFileSync(image, 'utf8'), 'headBOdy');
  },
);

testOnBothTransports('adding and deleting an export leaks no descriptor or mount', async (t, transport) => {
  const { engine, mountpoint } = await serveImage(t, MIB, transport);
  const countFuseDescriptors = async () => {
    const links = readdirSync('/proc/self/fd').map((fd) =>
      fs.readlink(`/proc/self/fd/${fd}`).catch(() => ''),
    );
    return (await Promise.all(links)).filter((link) => link === '/dev/fuse').length;
  };
  for (let cycle = 0; cycle < 20; cycle++) {
    await engine.execute('block-export-del', { id: 'fuse' });
    await engine.execute('block-export-add', fuseExport(mountpoint, transport));
    t.is((await fs.readFile(mountpoint)).length, MIB);
  }
  await eventually(async () => (await countFuseDescriptors()) === 2);
  t.is(mountsUnder(mountpoint).length, 1);
});

testOnBothTransports('twenty exports serve at once', async (t, transport) => {
  const files = scratch(t);
  const exports = Array.from({ length: 20 }, (_, index) => ({
    ...{ type: 'fuse', id: `e${index}`, ...transport },
    ...{ image: files.file(`${index}.img`, `disk ${index}`), mountpoint: files.file(`${index}.raw`) },
  }));
  await startEngine(t, { exports });
  t.deepEqual(
    await Promise.all(exports.map(({ mountpoint }) => fs.readFile(mountpoint, 'utf8'))),
    exports.map((_, index) => `disk ${index}`),
  );
});

test.serial('a start that fails half-way leaves no mount, lock or pid file', async (t) => {
  const files = scratch(t);
  const image = files.file('disk.img', MIB);
  const config = {
    objects: iothreads('a'),
    blockdevs: [rawNode(image)],
    exports: [
      fuseExport(files.file('good')),
      { type: 'fuse', id: 'bad', image: files.path('missing'), mountpoint: files.file('bad') },
    ],
    pidfile: files.path('engine.pid'),
  };
  await t.throwsAsync(startEngine(t, config), {
    code: 'ENOENT',
    message: /^Export "bad": Cannot open .*missing/,
  });
  t.deepEqual(mountsUnder(files.folder), []);
  t.deepEqual(readdirSync(files.folder).sort(), ['bad', 'disk.img', 'good']);
  await run('qemu-io', ['-f', 'raw', '-c', 'write 0 512', image]);
});

test.serial(
  'a mount point that is missing, a folder, or already served is refused with the cause',
  async (t) => {
    const { files, engine, mountpoint } = await serveImage(t, MIB);
    for (const [path, message] of [
      [files.path('missing'), /no such file.*Create it first/],
      [files.folder, /not a regular file/],
      [mountpoint, /an engine already serves it/],
    ]) {
      await t.throwsAsync(engine.execute('block-export-add', fuseExport(path, { id: 'other' })), { message });
    }
    t.is((await engine.execute('query-block-exports')).length, 1);
  },
);

test('the mount table gives back any path, and survives any text', (t) => {
  const escape = (text) =>
    text.replace(/[ \t\n\\]/g, (match) => `\\${match.charCodeAt(0).toString(8).padStart(3, '0')}`);
  const path = fc.string({ unit: fc.constantFrom(...' \t\n\\-/a0147é') }).map((text) => `/${text}`);
  const property = fc.property(path, fc.nat(3), fc.string(), (text, optionalCount, noise) => {
    const line = `36 35 0:40 / ${escape(text)} rw ${'shared:1 '.repeat(optionalCount)}- fuse.x source rw`;
    t.deepEqual(parseMountTable(`${line}\n${noise}`)[0], {
      id: '36',
      parentId: '35',
      path: text,
      type: 'fuse.x',
      source: 'source',
    });
  });
  fc.assert(property, { seed: 1 });
});
