#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { registerBench } from './bench.js';
import { registerDoctor } from './doctor.js';
import { registerImg } from './img.js';
import { registerMount } from './mount.js';
import { registerNbdList } from './nbd-list.js';
import { exitSoon, reportFailure } from './output.js';
import { registerQmp } from './qmp.js';
import { registerSchema } from './schema.js';
import { registerStart } from './start.js';
import { registerTop } from './top.js';

// Everything imported here delays the daemon's start, so each subcommand loads its heavy code when it runs.

const HELP_WORDS = ['help', '-h', '--help'];

const manifest = readFileSync(new URL('../../package.json', import.meta.url), 'utf8');
const { name, version } = JSON.parse(manifest) as { name: string; version: string };

const program = new Command('engine')
  .description('Serve disk images. With options and no command, it runs "start".')
  .version(`${name} ${version}`)
  .configureHelp({ showGlobalOptions: true });
const start = registerStart(program);
registerMount(program);
registerImg(program);
registerNbdList(program);
registerQmp(program);
registerSchema(program);
registerTop(program);
registerDoctor(program);
registerBench(program);

async function run(words: string[]): Promise<void> {
  if (words[0]?.startsWith('-') && !HELP_WORDS.includes(words[0])) words.unshift('start');
  if (words.some((word) => HELP_WORDS.includes(word))) {
    const { optionHelp } = await import('./option-help.js');
    start.addHelpText('after', `\n${optionHelp()}`);
    program.addHelpText('after', () => `\n${start.helpInformation()}\n${optionHelp()}`);
  }
  await program.parseAsync(words, { from: 'user' });
}

void run(process.argv.slice(2)).catch(reportFailure).finally(exitSoon);
