import type { z } from 'zod';
import { EngineError } from '../config/errors.js';
import { type CommandArguments, commandArguments, type CommandName } from '../config/schemas/commands.js';
import { parseStrict } from '../config/validate.js';
import { whileDrained } from './attachment.js';
import type { Supervisor } from './supervisor.js';

type Empty = Record<string, never>;
type Handlers = { [Name in CommandName]: (supervisor: Supervisor, args: CommandArguments<Name>) => unknown };

/** Each runs alone. One that fails changes nothing. */
const handlers = {
  'block-export-add': ({ exports }, options) => exports.add(options),

  'block-export-del': ({ exports }, { id }) => exports.remove(id),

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

  async 'blockdev-add'({ nodes }, options) {
    if (options['node-name'] === undefined)
      throw new EngineError('EINVAL', 'blockdev-add needs a "node-name".');
    await nodes.add(options, { standalone: true });
  },

  'blockdev-del': ({ nodes }, { 'node-name': name }) => nodes.remove(name),

  'object-add': ({ threads }, options) => threads.add(options),

  'query-block-exports': ({ exports }) => exports.list(),
} satisfies Handlers;

type Returned<Name extends CommandName> = Awaited<ReturnType<(typeof handlers)[Name]>>;

/** A command with nothing to say returns `{}`, as in QMP. */
export type CommandResult<Name extends CommandName> = Returned<Name> extends object ? Returned<Name> : Empty;

export async function executeCommand(supervisor: Supervisor, name: string, input: unknown): Promise<unknown> {
  if (!Object.hasOwn(handlers, name)) {
    throw new EngineError('ENOSYS', `The command ${name} has not been found`, {
      qmpClass: 'CommandNotFound',
    });
  }
  const schema: z.ZodType = commandArguments[name as CommandName];
  const args = parseStrict(schema, input, name);
  const handler = (handlers as Handlers)[name as CommandName];
  return (await supervisor.exclusively(() => handler(supervisor, args as never))) ?? {};
}
