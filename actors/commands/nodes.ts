import { EngineError } from '../../config/errors.js';
import type { nodeCommands } from '../../config/schemas/commands/nodes.js';
import { whileDrained } from '../attachment.js';
import { activate, inactivate } from '../graph/activation.js';
import { describeNodes } from '../graph/node-info.js';
import { reopenNodes } from '../graph/reopen.js';
import type { Handlers } from './handler.js';

export const nodeHandlers: Handlers<typeof nodeCommands> = {
  async 'blockdev-add'({ nodes }, options) {
    if (options['node-name'] === undefined)
      throw new EngineError('EINVAL', 'blockdev-add needs a "node-name".');
    await nodes.add(options, { standalone: true });
  },

  'blockdev-del': ({ nodes }, { 'node-name': name }) => nodes.remove(name),

  'blockdev-reopen': (supervisor, { options }) => reopenNodes(supervisor, options),

  'blockdev-set-active'(supervisor, { 'node-name': name, active }) {
    const { nodes } = supervisor;
    return (active ? activate : inactivate)(supervisor, name === undefined ? nodes.all : [nodes.get(name)]);
  },

  'query-named-block-nodes': ({ nodes }, { flat }) => describeNodes(nodes.all, flat),

  // It lists a guest's drives, and a daemon has no guest.
  'query-block': () => [],

  async block_resize({ nodes }, { 'node-name': name, size }) {
    const node = nodes.get(name);
    const user = { label: 'block_resize' };
    await node.claim(user, { read: true, write: true, exclusive: false });
    try {
      await whileDrained([node], () => node.home.call('truncateNode', node.spec.id, size));
    } finally {
      await node.release(user);
    }
  },
};
