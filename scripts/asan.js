// npm run test:asan. Runs the tests that lean on the addon, or the given ones, with it built for AddressSanitizer.
import { execFileSync } from 'node:child_process';
import { chmodSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { withFuseUring } from './lib/fuse-uring.js';
import { PEER_PACKAGES } from './lib/peers.js';
import { prepare } from './lib/prepare.js';
import { main, root, run, runOrFail } from './lib/run.js';

const ADDON_TESTS = [
  'test/actors/recovery/exports.test.js',
  'test/actors/recovery/fuse.test.js',
  'test/actors/recovery/kills.test.js',
  'test/cli/service.test.js',
  'test/engine/aio',
  'test/engine/crypto/luks.test.js',
  'test/engine/exports/fuse/operations.test.js',
  'test/engine/exports/nbd',
  'test/engine/exports/vhost-user',
  'test/engine/formats/read-only.test.js',
  'test/engine/protocols/file.test.js',
  'test/interop/iscsi.test.js',
  // The sanitizer's own memory would count against these limits.
  '--match=!*under 100 KiB*',
];

function sanitizerEnvironment(reports) {
  const runtime = execFileSync(process.env.CC ?? 'cc', ['-print-file-name=libasan.so'], { encoding: 'utf8' });
  const options = [
    // Reports go to files, since tests swallow the output of their daemons and expect some to die.
    `log_path=${join(reports, 'report')}`,
    // Node and the peers do not free their memory before they exit.
    'detect_leaks=0',
    // Node and the addon handle these signals themselves.
    'handle_segv=0',
    'handle_sigbus=0',
    'allocator_may_return_null=1',
  ];
  // Node is not built with the sanitizer, whose runtime must be the first library.
  return { ...process.env, LD_PRELOAD: runtime.trim(), ASAN_OPTIONS: options.join(':') };
}

await main(async () => {
  const tests = process.argv.length > 2 ? process.argv.slice(2) : ADDON_TESTS;
  await prepare(PEER_PACKAGES);
  const reports = mkdtempSync(join(tmpdir(), 'block-engine-asan-'));
  // Some tests run the daemon as another user.
  chmodSync(reports, 0o1777);
  try {
    const CFLAGS = '-fsanitize=address -fno-omit-frame-pointer -O1 -g';
    await runOrFail(process.execPath, ['native/build.js'], { env: { ...process.env, CFLAGS } });
    const status = await withFuseUring(() => run('ava', tests, { env: sanitizerEnvironment(reports) }));
    const errors = readdirSync(reports)
      .map((name) => readFileSync(join(reports, name), 'utf8'))
      .filter((text) => text.includes('ERROR:'));
    for (const text of errors) console.log(text);
    console.log(`AddressSanitizer reports: ${errors.length}`);
    return status === 0 && errors.length === 0 ? 0 : 1;
  } finally {
    rmSync(reports, { recursive: true });
    // Not through `run`, which starts nothing after a stop signal.
    execFileSync(process.execPath, [join(root, 'native/build.js')]);
  }
});
