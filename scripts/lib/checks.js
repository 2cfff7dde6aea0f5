import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { root, run } from './run.js';

const SOURCES = ['index.ts', 'actors', 'benchmarks', 'cli', 'config', 'engine', 'native'];

/** Runs the static checks, and returns the names of those that failed. */
export async function runStaticChecks() {
  const checks = [
    ['eslint', '--max-warnings=0', '.'],
    ['prettier', '--check', '--log-level=warn', '.'],
    ['depcruise', ...SOURCES.filter((path) => existsSync(join(root, path)))],
  ];
  const failed = [];
  for (const [command, ...args] of checks) {
    // Printed in one piece, since tests may be running too.
    let output = '';
    const onOutput = (text) => (output += text);
    const status = await run(command, args, { stdio: ['ignore', 'pipe', 'pipe'], onOutput });
    console.log(status === 0 ? `${command} passed.` : `${command} failed:\n${output}`);
    if (status !== 0) failed.push(command);
  }
  return failed;
}
