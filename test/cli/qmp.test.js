import { existsSync, readFileSync } from 'node:fs';
import test from 'ava';
import { parse } from 'yaml';
import * as z from 'zod';
import { DATA, FrontEnd, OK, Type } from '../engine/exports/vhost-user/_front-end.js';
import { CLI } from '../helpers/engine.js';
import { attempt, eventually, launch, python, run } from '../helpers/process.js';
import { ENGINE, Monitor, startMonitored } from '../helpers/qmp.js';
import { MIB, scratch } from '../helpers/scratch.js';

const engine = (args, options) => attempt(process.execPath, [CLI, ...args], options);

function launchIn(t, files, line) {
  const daemon = launch(process.execPath, [CLI, ...line.split(/\s+/)], { cwd: files.folder });
  t.teardown(() => (daemon.child.kill(), daemon.result));
  return daemon;
}

test.serial('engine qmp types its words by the schema, and reports failures', async (t) => {
  const { files, result } = await startMonitored(t);
  files.file('disk.img', MIB);
  const qmp = (...words) => engine(['qmp', ...words], { cwd: files.folder });
  const added = await qmp(
    'blockdev-add',
    'driver=raw',
    'node-name=a',
    'size=4k',
    'read-only=on',
    'file.driver=file',
    'file.filename=disk.img',
  );
  t.like(added, { code: 0, stdout: '{}\n' });
  t.like(JSON.parse((await qmp('query-named-block-nodes')).stdout)[0], {
    ro: true,
    image: { 'virtual-size': 4096 },
  });
  await qmp('object-add', '{"qom-type": "iothread", "id": "io"}');
  t.is((await qmp('qom-set', 'path=io', 'property=poll-max-ns', 'value=5')).code, 0);
  t.true(JSON.parse((await qmp('query-qmp-schema')).stdout).length > 100);
  t.like(await qmp('blockdev-del', 'node-name=b'), { code: 1, stderr: 'engine: There is no node "b".\n' });
  t.regex((await qmp('quit', '--socket', 'missing')).stderr, /Cannot reach the monitor at missing/);
  files.file('exports.yaml', 'monitor: qmp.sock');
  t.is((await engine(['qmp', '--config', files.path('exports.yaml'), 'quit'])).code, 0);
  t.is((await result).code, 0);
});

test.serial('wait=on holds up the flags after it, and a signal ends the wait', async (t) => {
  const files = scratch(t);
  const daemon = launchIn(
    t,
    files,
    `--chardev socket,id=a,path=a.sock,server=on --monitor a
    --chardev socket,id=b,path=b.sock,server=on --blockdev file,node-name=disk,filename=missing --pidfile pid`,
  );
  await eventually(() => daemon.output.stderr.includes('a.sock'));
  t.false(existsSync(files.path('b.sock')));
  await Monitor.open(t, files.path('a.sock'), null);
  await eventually(() => daemon.output.stderr.includes('b.sock'));
  daemon.child.kill();
  t.is((await daemon.result).code, 0);
  t.deepEqual(
    ['a.sock', 'b.sock', 'pid'].filter((name) => existsSync(files.path(name))),
    [],
  );
});

test.serial("a node can lie on an earlier flag's export", async (t) => {
  const files = scratch(t);
  files.file('disk.img', MIB);
  files.file('mount');
  const flags = `--blockdev file,node-name=lower,filename=disk.img --export fuse,id=a,node-name=lower,mountpoint=mount,writable=on
    --blockdev file,node-name=upper,filename=mount`;
  const daemon = await startMonitored(t, flags.split(/\s+/), { files });
  const monitor = await daemon.open();
  t.is((await monitor.execute('query-named-block-nodes'))[0].image['virtual-size'], MIB);
  await t.throwsAsync(monitor.execute('blockdev-set-active', { active: false }), {
    message: /in use by export "a"/,
  });
  const node = (name, filename) => ({ driver: 'file', 'node-name': name, filename });
  const options = [node('lower', 'disk.img'), node('upper', 'mount')];
  await t.throwsAsync(monitor.execute('blockdev-reopen', { options }), { message: /apart from other nodes/ });
  t.is((await daemon.stop()).code, 0);
});

test.serial('help lists the types of object and their properties, and --check hides secrets', async (t) => {
  t.regex((await engine(['--object', 'help'])).stdout, /^List of user creatable objects:\n[^]* {2}secret\n/);
  t.regex((await engine(['--object', 'secret,help'])).stdout, /^secret options:\n {2}data=<string>/);
  t.regex((await engine(['--object', 'secrte,help'])).stderr, /Did you mean "secret"/);
  t.like(JSON.parse((await engine(['--check', '--object', 'secret,id=a,data=sesame'])).stdout).objects[0], {
    data: '(hidden)',
  });
});

test.serial('the JSON Schema accepts configurations as YAML spells them, and refuses mistakes', async (t) => {
  const schema = z.fromJSONSchema(JSON.parse((await engine(['schema'])).stdout));
  const accepts = (text) => schema.safeParse(parse(text)).success;
  t.true(accepts(readFileSync(new URL('../../config/exports.yaml', import.meta.url), 'utf8')));
  t.true(
    accepts('blockdevs: [{ driver: raw, node-name: a, read-only: on, size: 1G, file: { driver: null-co } }]'),
  );
  t.false(accepts('blockdevs: [{ driver: raw, node-name: a, file: { driver: null-co, szie: 1 } }]'));
  t.false(accepts('exports: [{ type: fuse, id: a, image: b }]'));
});

// The examples of qemu-storage-daemon(1).

test.serial("the manual's monitor example works", async (t) => {
  const files = scratch(t);
  const daemon = launchIn(
    t,
    files,
    '--chardev socket,path=qmp.sock,server=on,wait=off,id=char1 --monitor chardev=char1',
  );
  const monitor = await eventually(() => Monitor.open(t, files.path('qmp.sock')).catch(() => undefined));
  await monitor.execute('quit');
  t.is((await daemon.result).code, 0);
});

for (const extra of [[], ['--daemonize']]) {
  test.serial(`the manual's example with inherited sockets works ${extra}`, async (t) => {
    const outcome = await python(
      `
      import socket, subprocess
      os.chdir(args[0])
      qmp, nbd = socket.socket(socket.AF_UNIX), socket.socket(socket.AF_UNIX)
      for listener, path in (qmp, 'qmp.sock'), (nbd, 'nbd.sock'): listener.bind(path); listener.listen()
      daemon = subprocess.Popen(
          [*args[1:], '--chardev', f'socket,fd={qmp.fileno()},server=on,id=char1', '--monitor', 'chardev=char1',
           '--nbd-server', f'addr.type=fd,addr.str={nbd.fileno()}'], pass_fds=[qmp.fileno(), nbd.fileno()])
      qmp.close(); nbd.close()
      client, other = socket.socket(socket.AF_UNIX), socket.socket(socket.AF_UNIX)
      client.connect('qmp.sock'); other.connect('nbd.sock')
      magic = other.recv(8).decode()
      if '--daemonize' in args: daemon.wait()
      client.send(b'{"execute": "qmp_capabilities"}{"execute": "quit"}')
      report(magic=magic, replies=client.makefile().readlines()[1:], code=daemon.wait())`,
      scratch(t).folder,
      ...ENGINE,
      ...extra,
    );
    t.deepEqual(outcome, { magic: 'NBDMAGIC', replies: Array(2).fill('{"return": {}}\n'), code: 0 });
  });
}

test.serial("the manual's NBD example works", async (t) => {
  const files = scratch(t);
  files.file('disk.img', MIB);
  launchIn(
    t,
    files,
    `--blockdev driver=file,node-name=disk,filename=disk.img --nbd-server addr.type=unix,addr.path=nbd.sock
    --export type=nbd,id=export,node-name=disk,writable=on`,
  );
  const uri = `nbd+unix:///disk?socket=${files.path('nbd.sock')}`;
  await eventually(
    async () => (await attempt('qemu-io', ['-f', 'raw', '-c', 'write -P 7 0 1k', uri])).code === 0,
  );
  t.is(readFileSync(files.path('disk.img'))[0], 7);
});

test.serial("the manual's vhost-user-blk example works", async (t) => {
  const files = scratch(t);
  await run('qemu-img', ['create', '-f', 'qcow2', files.path('disk.qcow2'), '1M']);
  await run('qemu-io', ['-c', 'write -P 7 0 1k', files.path('disk.qcow2')]);
  const daemon = launchIn(
    t,
    files,
    `--blockdev driver=file,node-name=file,filename=disk.qcow2
    --blockdev driver=qcow2,node-name=qcow2,file=file
    --export type=vhost-user-blk,id=export,addr.type=unix,addr.path=vhost-user-blk.sock,node-name=qcow2`,
  );
  await eventually(() => daemon.output.stderr.includes('serving'));
  const [front, queue] = await FrontEnd.start(t, files.path('vhost-user-blk.sock'));
  t.is(await queue.request(Type.read, 0, [DATA, 1024]), OK);
  t.deepEqual(front.peek(DATA, 1024), Buffer.alloc(1024, 7));
});

test.serial("the manual's FUSE example works", async (t) => {
  const files = scratch(t);
  const image = files.path('disk.qcow2');
  await run('qemu-img', ['create', '-f', 'qcow2', image, '1M']);
  const daemon = launchIn(
    t,
    files,
    `--blockdev driver=file,node-name=file,filename=disk.qcow2
    --blockdev driver=qcow2,node-name=qcow2,file=file
    --export type=fuse,id=export,node-name=qcow2,mountpoint=disk.qcow2,writable=on`,
  );
  await eventually(() => daemon.output.stderr.includes('serving'));
  await run('qemu-io', ['-f', 'raw', '-c', 'write -P 7 0 1k', image]);
  daemon.child.kill();
  t.is((await daemon.result).code, 0);
  await t.notThrowsAsync(run('qemu-io', ['-f', 'qcow2', '-c', 'read -P 7 0 1k', image]));
});
