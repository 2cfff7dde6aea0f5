import { EngineError } from '../../../config/errors.js';
import type { AioContext } from '../../aio/context.js';
import { ExportFlag, Mode } from '../../nbd/protocol.js';
import { dial, type Server } from './dial.js';
import { type ClientHandshake, OptionRefused } from './handshake.js';

export interface ListedExport {
  name: string;
  description?: string | undefined;
  size?: number;
  flags?: string[];
  'block-sizes'?: { minimum: number; preferred: number; maximum: number } | undefined;
  contexts?: string[];
  /** In place of the details, where the server will not give them. */
  error?: string;
}

export interface ServerListing {
  tls: boolean;
  replies: string;
  exports: ListedExport[];
}

/** What a server offers, or only the export `exportName` if that is not empty. It opens no export. */
export function listExports(aio: AioContext, server: Server, exportName: string): Promise<ServerListing> {
  return dial(aio, server, async (handshake) => {
    if (handshake.style !== 'fixed')
      throw new EngineError('ENOTSUP', 'the server is too old to list its exports');
    const exports: ListedExport[] = [];
    if (exportName !== '') exports.push(await describeExport(handshake, exportName));
    for (const { name, description } of exportName === '' ? await handshake.list() : []) {
      const details = await describeExport(handshake, name).catch((error: unknown): ListedExport => {
        if (!(error instanceof OptionRefused)) throw error;
        return { name, error: error.message };
      });
      exports.push({ ...details, description: details.description ?? (description || undefined) });
    }
    await handshake.abort();
    handshake.messages.stream.close();
    return { tls: server.credentials !== undefined, replies: Object.keys(Mode)[handshake.mode]!, exports };
  });
}

async function describeExport(handshake: ClientHandshake, name: string): Promise<ListedExport> {
  const { sizeBytes, flags, description, blockSizes } = await handshake.info(name);
  const contexts = [...(await handshake.contexts(name, [])).keys()];
  const flagNames = Object.entries(ExportFlag)
    .filter(([, bit]) => bit !== ExportFlag.hasFlags && (flags & bit) !== 0)
    .map(([flag]) => flag.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`));
  return { name, description, size: sizeBytes, flags: flagNames, 'block-sizes': blockSizes, contexts };
}
