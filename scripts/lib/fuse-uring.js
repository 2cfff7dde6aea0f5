import { readFileSync, writeFileSync } from 'node:fs';
import { isRoot } from './prepare.js';

const SWITCH = '/sys/module/fuse/parameters/enable_uring';

/** Runs `action` with FUSE-over-io_uring switched on for the whole host, if possible, and then switches it back. */
export async function withFuseUring(action, path = SWITCH) {
  const read = () => readFileSync(path, 'utf8').trim();
  let original;
  try {
    original = read();
    if (original !== 'Y') {
      if (path === SWITCH && !isRoot) throw new Error('switching it on needs root');
      writeFileSync(path, 'Y');
      console.log(`Set ${path} to Y for this run. It goes back to ${original} afterwards.`);
    }
  } catch (error) {
    console.log(`FUSE-over-io_uring is not available for this run: ${error.message}`);
    return action();
  }
  try {
    return await action();
  } finally {
    if (read() !== original) {
      writeFileSync(path, original);
      console.log(`Restored ${path} to ${original}.`);
    }
  }
}
