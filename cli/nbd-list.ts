import type { Command } from 'commander';
import type { ListedExport, ServerListing } from '../engine/protocols/nbd/list.js';
import { print, printable } from './output.js';

export function registerNbdList(program: Command): void {
  program
    .command('nbd-list')
    .description("show an NBD server's exports, with their sizes, flags, block sizes and contexts")
    .argument('<uri>', 'nbd://HOST[:PORT], nbd+unix://?socket=PATH, or nbds for TLS; a name shows one export')
    .option('--json', 'print the list as JSON')
    .action(async (uri: string, { json }: { json?: boolean }) => {
      const { listServer } = await import('../actors/nbd-list.js');
      const listing = await listServer(uri);
      print(json ? JSON.stringify(listing, null, 2) : printable(formatListing(listing)));
    });
}

function formatListing({ tls, replies, exports }: ServerListing): string {
  const count = `${exports.length} export${exports.length === 1 ? '' : 's'}`;
  return [`${count}, ${replies} replies, ${tls ? 'TLS' : 'no TLS'}`, ...exports.map(formatExport)].join(
    '\n\n',
  );
}

function formatExport({
  name,
  description,
  size,
  flags,
  'block-sizes': sizes,
  contexts,
  error,
}: ListedExport): string {
  const rows = {
    description,
    size: size === undefined ? undefined : `${size} bytes`,
    flags: flags?.join(' '),
    'block sizes':
      sizes && `minimum ${sizes.minimum}, preferred ${sizes.preferred}, maximum ${sizes.maximum}`,
    contexts: contexts?.join(' '),
    error,
  };
  const lines = Object.entries(rows).flatMap(([title, text]) =>
    text ? `  ${`${title}:`.padEnd(13)}${text.replaceAll('\n', '\\n')}` : [],
  );
  return [`export ${JSON.stringify(name)}`, ...lines].join('\n');
}
