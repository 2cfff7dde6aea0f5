import { closeSync } from 'node:fs';
import { createLogger } from '../../dist/config/logger.js';
import { AioContext } from '../../dist/engine/aio/context.js';
import { Doorbell } from '../../dist/engine/aio/doorbell.js';
import { NO_POLLING } from '../../dist/engine/aio/poll-budget.js';
import { BlockNode } from '../../dist/engine/block/node.js';
import { resolveSettings } from '../../dist/engine/block/settings.js';
import { runCodecTask } from '../../dist/engine/codecs.js';
import { runKeyTask } from '../../dist/engine/crypto/luks/key-tasks.js';

/** Runs drivers on the test's own thread, so that it can put one of its own beneath them. */
export function localThread(t) {
  const doorbell = new Doorbell().install();
  const aio = new AioContext(doorbell, NO_POLLING);
  t.teardown(() => {
    aio.close();
    closeSync(doorbell.eventFd);
  });
  const port = {
    index: 1,
    wakeAll: () => doorbell.ring(),
    compute: async (task) => runCodecTask(task),
    computeKey: async (task) => runKeyTask(task),
  };
  const thread = { aio, port, log: createLogger(() => undefined) };

  /** `definition` needs only `open`. */
  async function openNode(definition, options = {}, children = {}) {
    const settings = resolveSettings({ discard: 'unmap', ...options });
    const callHome = (...call) => driver.serveHomeCall(...call);
    const context = { thread, name: 'test', options, settings, children, callHome, objects: options.objects };
    const { driver } = await definition.open(context);
    return new BlockNode(driver, context, BlockNode.createLockMemory(driver));
  }
  return { buffers: aio.buffers, pool: aio.pool, openNode };
}
