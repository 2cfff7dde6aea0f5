// Whole programs that embed the engine, each in a process of its own.
import { readFileSync } from 'node:fs';
import test from 'ava';
import { fuseExport, LIBRARY_URL, rawNode, serveImage, testOnBothTransports } from '../helpers/engine.js';
import { verifyWithFio } from '../helpers/fio.js';
import { attempt, eventually } from '../helpers/process.js';
import { MIB, mountsUnder, scratch } from '../helpers/scratch.js';

async function runProgram(t, body, exportOptions, nodeOptions, fileOptions) {
  const files = scratch(t);
  const [image, mountpoint] = [files.file('disk.img', 8 * MIB), files.file('disk.raw')];
  const config = {
    blockdevs: [rawNode(image, nodeOptions, fileOptions)],
    exports: [fuseExport(mountpoint, exportOptions)],
  };
  const source = `
    import fs from 'node:fs';
    import { execFileSync } from 'node:child_process';
    import { spawnEngine } from ${JSON.stringify(LIBRARY_URL)};
    const engine = await spawnEngine(${JSON.stringify(config)});
    const mountpoint = ${JSON.stringify(mountpoint)};
    ${body}`;
  return {
    image,
    mountpoint,
    ...(await attempt(process.execPath, ['--input-type=module', '--eval', source])),
  };
}

testOnBothTransports('a program may block its main thread on its own mount point', async (t, transport) => {
  const body = `
    fs.writeFileSync(mountpoint, Buffer.alloc(${8 * MIB}, 7), { flag: 'r+', flush: true });
    execFileSync('fio', ['--name=x', '--filename=' + mountpoint, '--rw=write', '--bs=1m', '--size=4m', '--loops=8',
      '--ioengine=libaio', '--direct=1', '--iodepth=4']);
    console.log(fs.readFileSync(mountpoint).at(-1));
    await engine.close();`;
  t.like(await runProgram(t, body, transport, { cache: { direct: true } }), {
    code: 0,
    stdout: '7\n',
    stderr: '',
  });
});

testOnBothTransports(
  "a program may fill Node's own thread pool with requests to its mount point",
  async (t, transport) => {
    const body = `
    const copies = await Promise.all(Array.from({ length: 16 }, () => fs.promises.readFile(mountpoint)));
    console.log(copies.length);
    await engine.close();`;
    const result = await runProgram(t, body, transport, { cache: { direct: true } }, { aio: 'threads' });
    t.like(result, { code: 0, stdout: '16\n' });
  },
);

testOnBothTransports(
  'exiting without close, with the file open, leaves no mount and loses no write',
  async (t, transport) => {
    const body = `fs.writeSync(fs.openSync(mountpoint, 'r+'), 'kept'); process.exit(3);`;
    const { code, image, mountpoint } = await runProgram(t, body, transport);
    t.is(code, 3);
    t.deepEqual(mountsUnder(mountpoint), []);
    t.is(readFileSync(image, 'latin1').slice(0, 4), 'kept');
  },
);

testOnBothTransports(
  'a program that is killed with its own mount point open does end',
  async (t, transport) => {
    const body = `fs.openSync(mountpoint, 'r+'); process.kill(process.pid, 'SIGKILL');`;
    t.like(await runProgram(t, body, transport), { signal: 'SIGKILL' });
  },
);

test.serial('the library prints nothing and installs no signal handler', async (t) => {
  const body = `
    if (process.eventNames().some((name) => String(name).startsWith('SIG'))) process.exitCode = 1;
    await engine.close();`;
  t.like(await runProgram(t, body), { code: 0, stdout: '', stderr: '' });
});

test.serial('spill-over buffers are lent for large writes and come back afterwards', async (t) => {
  const { engine, mountpoint } = await serveImage(
    t,
    64 * MIB,
    { 'io-uring': 'off' },
    { cache: { direct: true } },
  );
  const { spill } = engine.supervisor;
  await verifyWithFio(mountpoint, 8 * MIB, { bsrange: '4k-4k' });
  t.is(spill.loanCount, 0);
  const verified = verifyWithFio(mountpoint, 64 * MIB, { bsrange: '1m-1m' });
  await eventually(() => spill.loanCount > 0);
  await verified;
  await eventually(() => spill.loanCount === 0);
});
