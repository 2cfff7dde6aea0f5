import { run } from './process.js';

/** Two jobs write their halves of `path` at random, with 16 requests in flight, and fio checks what reads back. */
export function verifyWithFio(path, size, options = {}) {
  const job = {
    ...{ name: 'verify', filename: path, rw: 'randwrite', ioengine: 'libaio', direct: 1, iodepth: 16 },
    ...{ numjobs: 2, size: size / 2, offset_increment: size / 2, bsrange: '4k-256k' },
    ...{ verify: 'crc32c', verify_fatal: 1, verify_state_save: 0, randseed: 1, ...options },
  };
  return run(
    'fio',
    Object.entries(job).map(([key, value]) => `--${key}=${value}`),
  );
}
