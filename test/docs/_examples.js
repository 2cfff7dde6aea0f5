// Takes examples from the manual's pages, and follows them as a reader would.
import { chmodSync, existsSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { CLI } from '../helpers/engine.js';
import { eventually, launch, run } from '../helpers/process.js';
import { mountsUnder, scratch } from '../helpers/scratch.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** It stays in the foreground, so a reader would go on in another terminal. */
const SERVES = /^engine (?:start|mount|--)/;
/** A line, with its continuations and with any quoted text that spans lines. */
const COMMAND = /(?:\\\n|'[^']*'| +#.*|[^\n'])+/g;
const LEAVES_FOLDER = /(?<!\+unix):\/\/|\b(?:sudo|npm|systemctl)\b|\bhost[:=]/;

export function blocksOf(page, language) {
  const text = readFileSync(ROOT + page, 'utf8');
  return [...text.matchAll(new RegExp(`^\`\`\`${language}\\n([^]*?)^\`\`\``, 'gm'))].map((match) => match[1]);
}

/** Examples are chosen by name, since some reach other hosts or change this one. */
export function example(page, language, fragment) {
  const found = blocksOf(page, language).find((block) => block.includes(fragment));
  if (found === undefined) throw new Error(`${page} has no ${language} example with "${fragment}".`);
  if (LEAVES_FOLDER.test(found)) throw new Error(`This example of ${page} is not safe to run:\n${found}`);
  return found;
}

/** A folder in which `engine` is on the PATH and `block-engine` can be imported. */
export class Reader {
  #server;
  #assignments = '';

  constructor(t) {
    this.files = scratch(t);
    const { folder, file, path } = this.files;
    chmodSync(file('engine', `#!/bin/sh\nexec '${process.execPath}' '${CLI}' "$@"\n`), 0o755);
    mkdirSync(path('node_modules'));
    symlinkSync(ROOT, path('node_modules/block-engine'));
    this.options = { cwd: folder, env: { ...process.env, PATH: `${folder}:${process.env.PATH}` } };
    t.teardown(() => this.stop());
  }

  shell(script) {
    return run('sh', ['-ec', this.#assignments + script], this.options);
  }

  runModule(source) {
    return run(process.execPath, [this.files.file('example.mjs', source)], this.options);
  }

  mounts() {
    return mountsUnder(this.files.folder).map((path) => path.slice(this.files.folder.length + 1));
  }

  /** Returns what the commands printed. A server runs until the next one starts. */
  async follow(script) {
    let printed = '';
    for (const line of script.match(COMMAND)) {
      const command = line.replace(/ +(#.*|&)$/, '');
      if (/^\w+=/.test(command)) this.#assignments += `${command}\n`;
      else if (SERVES.test(command)) await this.#serve(command);
      else printed += await this.shell(command);
    }
    return printed;
  }

  /** Throws unless the server ends well. */
  async stop() {
    const server = this.#server;
    this.#server = undefined;
    await server?.();
  }

  async #serve(command) {
    await this.stop();
    if (command.includes('--daemonize')) return this.#daemonize(command);
    const isMount = command.includes('engine mount');
    const pidfile = this.files.path('ready.pid');
    const line = isMount ? command : `${command} --pidfile ready.pid`;
    const { child, output, result } = launch('sh', ['-c', `exec ${line}`], this.options);
    this.#server = async () => {
      child.kill();
      const { code, signal } = await result;
      if (code !== 0) throw new Error(`"${command}" ended with ${signal ?? code}: ${output.stderr}`);
    };
    await eventually(async () => {
      if (child.exitCode !== null) await this.stop();
      return this.#server === undefined || (isMount ? this.mounts().length > 0 : existsSync(pidfile));
    }, command);
  }

  async #daemonize(command) {
    await this.shell(command);
    const pidfile = this.files.path(/--pidfile (\S+)/.exec(command)[1]);
    this.#server = async () => {
      process.kill(Number(readFileSync(pidfile, 'utf8')));
      await eventually(() => !existsSync(pidfile), 'the daemon to stop');
    };
  }
}
