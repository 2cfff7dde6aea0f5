// npm test. With arguments, it builds and hands them to ava: npm test -- test/config
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { stripVTControlCharacters } from 'node:util';
import { runStaticChecks } from './lib/checks.js';
import { withFuseUring } from './lib/fuse-uring.js';
import { PEER_PACKAGES } from './lib/peers.js';
import { startPreparing } from './lib/prepare.js';
import { main, root, run, together } from './lib/run.js';

const EXCLUSIVE = 'test/exclusive';
const total = { passed: 0, failed: 0, skipped: 0 };

async function runAva(args) {
  let output = '';
  const onOutput = (text) => {
    process.stdout.write(text);
    output += text;
  };
  const status = await run('ava', args, { onOutput });
  const text = stripVTControlCharacters(output);
  const count = (outcome) => {
    const lines = text.matchAll(new RegExp(`^ {2}(\\d+) tests? ${outcome}$`, 'gm'));
    return Number([...lines].at(-1)?.[1] ?? 0);
  };
  // After a failure, ava prints no sum of the tests that passed.
  total.passed += count('passed') || (text.match(/^ {2}✔ /gm)?.length ?? 0);
  total.skipped += count('skipped');
  // A crash, a timeout or a failed hook fails the run without failing a test.
  total.failed += Math.max(count('failed'), status === 0 ? 0 : 1);
}

/** These change settings of the whole host, so nothing else may run beside them. */
function exclusiveFiles() {
  const names = existsSync(join(root, EXCLUSIVE)) ? readdirSync(join(root, EXCLUSIVE)).sort() : [];
  return names.filter((name) => name.endsWith('.js')).map((name) => join(EXCLUSIVE, name));
}

async function runTests(args) {
  await withFuseUring(async () => {
    await runAva(args);
    if (args.length > 0) return;
    for (const file of exclusiveFiles()) await runAva(['--serial', file]);
  });
}

async function test(args) {
  const [built, installed] = await startPreparing(PEER_PACKAGES);
  // The static checks need no peer, so they run beside the install and then beside the tests.
  const [failedChecks] = await together(
    built.then(() => (args.length === 0 ? runStaticChecks() : [])),
    together(built, installed).then(() => runTests(args)),
  );
  total.failed += failedChecks.length;
  if (failedChecks.length > 0) console.log(`Failed checks: ${failedChecks.join(', ')}`);
  return total.failed === 0 ? 0 : 1;
}

await main(() => test(process.argv.slice(2)));
if (process.exitCode !== 0) total.failed ||= 1;
if (total.skipped > 0) console.log(`${total.skipped} skipped`);
console.log(`${total.passed} passed, ${total.failed} failed`);
