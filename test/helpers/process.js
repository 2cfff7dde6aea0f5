import { spawn } from 'node:child_process';
import { setTimeout } from 'node:timers/promises';

const TIMEOUT_MS = 120_000;

/** Under `npm run test:asan`, only Node gets the sanitizer. Some peers cannot run with it. */
function environmentFor(words, env = process.env) {
  const spares = env.LD_PRELOAD?.includes('libasan') && !words.includes(process.execPath);
  return spares ? { ...env, LD_PRELOAD: undefined } : env;
}

/** Starts a program. `result` resolves to `{ code, signal, stdout, stderr }`; `output` holds the text so far. */
export function launch(command, args = [], options = {}) {
  const env = environmentFor([command, ...args], options.env);
  const child = spawn(command, args.map(String), {
    timeout: TIMEOUT_MS,
    killSignal: 'SIGKILL',
    ...options,
    env,
  });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'])
    child[name]?.setEncoding('utf8').on('data', (text) => (output[name] += text));
  const result = new Promise((resolve, reject) => {
    child.on('error', reject).on('close', (code, signal) => resolve({ code, signal, ...output }));
  });
  return { child, output, result };
}

/** Runs a program to its end, whatever its exit code. */
export function attempt(command, args, options) {
  const { child, result } = launch(command, args, options);
  child.stdin?.end();
  return result;
}

/** Runs a program that must succeed, and returns what it printed. */
export async function run(command, args = [], options = {}) {
  const { code, signal, stdout, stderr } = await attempt(command, args, options);
  if (code !== 0) throw new Error(`${command} ended with ${signal ?? code}:\n${stderr}${stdout}`);
  return stdout;
}

const PYTHON_PRELUDE = `
import ctypes, errno, json, mmap, os, sys
libc = ctypes.CDLL(None, use_errno=True)
args = sys.argv[1:]
def fallocate(fd, mode, offset, length):
    if libc.fallocate(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)):
        raise OSError(ctypes.get_errno(), 'fallocate')
def failure(call, *values):
    try: call(*values)
    except OSError as error: return errno.errorcode[error.errno]
def report(**values): print(json.dumps(values))
`;

/** Runs Python, for the system calls that Node lacks, and returns what the script passed to `report`. */
export async function python(script, ...args) {
  const indent = /^\n?( *)/.exec(script)[1];
  const body = script.replaceAll(`\n${indent}`, '\n');
  const stdout = await run('/usr/bin/python3', ['-c', PYTHON_PRELUDE + body, ...args]);
  return stdout === '' ? undefined : JSON.parse(stdout);
}

/** Polls until `condition` returns something truthy, and returns that. */
export async function eventually(condition, description = String(condition)) {
  for (const deadline = Date.now() + TIMEOUT_MS / 2; Date.now() < deadline; await setTimeout(10)) {
    const value = await condition();
    if (value) return value;
  }
  throw new Error(`Gave up waiting for ${description}`);
}
