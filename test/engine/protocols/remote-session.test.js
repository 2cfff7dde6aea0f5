import test from 'ava';
import { EngineError } from '../../../dist/config/errors.js';
import { publicName } from '../../../dist/config/uri.js';
import { RemoteSession } from '../../../dist/engine/protocols/remote/session.js';

/** A session with one write behind it, whose server fails the first flush. */
async function failingOnce(code) {
  const flushRequest = {};
  let flushCount = 0;
  const send = async (request) => {
    if (request === flushRequest && flushCount++ === 0) throw new EngineError(code, 'refused');
  };
  const server = { label: 'disk', delayMs: 0, flushRequest, reportsLossOnce: true };
  const session = new RemoteSession({ aio: {} }, server, { isLost: false, send });
  await session.change({});
  return session;
}

test('no flush succeeds beside or after one that reported lost writes', async (t) => {
  const session = await failingOnce('EIO');
  await Promise.all([t.throwsAsync(session.flush()), t.throwsAsync(session.flush())]);
  await t.throwsAsync(session.flush(), { code: 'EIO', message: /may be lost/ });
});

test('a flush that a busy server refused can be tried again', async (t) => {
  const session = await failingOnce('EBUSY');
  await t.throwsAsync(session.flush());
  await t.notThrowsAsync(session.flush());
});

test('the public name of a Ceph image has no key, even after a space', (t) => {
  t.is(publicName('rbd:pool/my disk:key=hunter2:id=vm'), 'rbd:pool/my disk:id=vm');
});
