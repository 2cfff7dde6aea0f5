import { EngineError } from '../../config/errors.js';
import type { nodeCommands } from '../../config/schemas/commands/nodes.js';
import { whileDrained } from '../attachment.js';
import type { Handlers } from './handler.js';

export const nodeHandlers: Handlers<typeof nodeCommands> = {
  async 'blockdev-add'({ nodes }, options) {
    if (options['node-name'] === undefined)
      throw new EngineError('EINVAL', 'blockdev-add needs a "node-name".');
    await nodes.add(options, { standalone: true });
  },

  'blockdev-del': ({ nodes }, { 'node-name': name }) => nodes.remove(name),

  async block_resize({ nodes }, { 'node-name': name, size }) {
    const node = nodes.get(name);
    const user = { label: 'block_resize' };
    await node.claim(user, { read: true, write: true, exclusive: false });
    try {
      await whileDrained(node, () => node.home.call('truncateNode', node.spec.id, size));
    } finally {
      await node.release(user);
    }
  },
};
