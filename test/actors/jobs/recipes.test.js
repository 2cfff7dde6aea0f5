import { chmodSync, readFileSync } from 'node:fs';
import test from 'ava';
import { CLI } from '../../helpers/engine.js';
import { run } from '../../helpers/process.js';
import { folder, jobEngine, same, SIZE, startWriters } from './_setup.js';

const MANUAL = readFileSync(new URL('../../../docs/jobs.md', import.meta.url), 'utf8');

const scriptUnder = (heading) => /```sh\n([^]*?)```/.exec(MANUAL.slice(MANUAL.indexOf(`# ${heading}\n`)))[1];

/** Runs a recipe, with writes where it says "Later". Returns the disk before and after those. */
async function follow(t, heading, client = 'disk') {
  const files = folder(t);
  const model = await files.chain();
  await files.qemu('create -f qcow2 -b top.qcow2 -F qcow2 disk.qcow2');
  chmodSync(files.file('engine', `#!/bin/sh\nexec '${process.execPath}' '${CLI}' "$@"\n`), 0o755);
  const top = client === 'top' ? [{ 'node-name': 'top', driver: 'raw', file: 'disk' }] : [];
  const engine = await jobEngine(t, [files.node('disk', 'disk.qcow2'), ...top], {
    monitor: files.path('qmp.sock'),
  });
  const writers = await startWriters(engine, model, client);
  const env = { ...process.env, PATH: `${files.folder}:${process.env.PATH}`, DISK_SIZE: SIZE };
  const shell = (script) => run('sh', ['-ec', scriptUnder('Recipes') + script], { cwd: files.folder, env });
  const [first, second] = scriptUnder(heading).split('# Later:');
  const before = Buffer.from(model);
  await shell(first);
  await writers.burst(50);
  await shell(second);
  await engine.close();
  return { files, before, after: model };
}

test.serial('the recipe for incremental backups works', async (t) => {
  const { files, before, after } = await follow(t, 'Full, then incremental backup');
  same(t, await files.contents('full.qcow2'), before);
  same(t, await files.contents('monday.qcow2'), after);
});

test.serial('the recipe for a pull backup works', async (t) => {
  const { files, before, after } = await follow(t, 'Pull backup', 'top');
  same(t, await files.contents('pulled.qcow2'), before);
  same(t, await files.contents('disk.qcow2'), after);
});

test.serial('the recipe for a live move works', async (t) => {
  const { files, after } = await follow(t, 'Live move to another file');
  same(t, await files.contents('moved.qcow2'), after);
});

test.serial('the recipe for flattening works', async (t) => {
  const { files, after } = await follow(t, 'Flatten a chain');
  t.is((await files.info('disk.qcow2'))['backing-filename'], undefined);
  same(t, await files.contents('disk.qcow2'), after);
});
