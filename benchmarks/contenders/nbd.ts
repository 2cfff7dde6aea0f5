import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { basename, join } from 'node:path';
import type { Contender, Context, Disk, Endpoint, Variant } from '../model.js';
import { keyval } from '../system/options.js';
import { type Program, startServer } from '../system/server.js';
import { engineProgram } from './engine.js';
import { blockdevArguments } from './fuse-export.js';

export type Transport = 'unix' | 'tcp';
type Address = { type: 'unix'; path: string } | { type: 'inet'; host: string; port: number };
type ProgramFor = (address: Address, disk: Disk, context: Context) => Program;

const host = '127.0.0.1';

async function freePort(): Promise<number> {
  const server = createServer().listen(0, host);
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

/** Clients run in the folder of `path`, so the URI need not hold the part of it that the user chose. */
function variant(label: string, transport: Transport, programFor: ProgramFor): Variant {
  async function start(disk: Disk, context: Context): Promise<Endpoint> {
    const path = join(context.scratchFolder, 'nbd.sock');
    rmSync(path, { force: true });
    const address: Address =
      transport === 'unix' ? { type: 'unix', path } : { type: 'inet', host, port: await freePort() };
    const uri =
      address.type === 'unix'
        ? `nbd+unix:///disk?socket=${basename(path)}`
        : `nbd://${host}:${address.port}/disk`;
    const server = await startServer(programFor(address, disk, context), context);
    return { path, fioOptions: { ioengine: 'nbd', uri }, server, stop: (hurry) => server.stop(hurry) };
  }
  return { label, start };
}

/** The flags, common to the engine and QSD, that export the node `disk`. */
function exportArguments(address: Address, iothread?: string): string[] {
  const server = Object.fromEntries(Object.entries(address).map(([key, value]) => [`addr.${key}`, value]));
  const exported = { type: 'nbd', id: 'export', 'node-name': 'disk', writable: true, iothread };
  return ['--nbd-server', keyval(server), '--export', keyval(exported)];
}

const engine: ProgramFor = (address, disk, context) =>
  engineProgram([...blockdevArguments(disk), ...exportArguments(address)], disk, context);

const nbdkit: ProgramFor = (address, disk) => {
  const listen =
    address.type === 'unix' ? ['--unix', address.path] : ['--ipaddr', host, '--port', `${address.port}`];
  return {
    name: 'nbdkit',
    command: 'nbdkit',
    commandArguments: ['--foreground', ...listen, 'file', `file=${disk.path}`],
  };
};

function qsd(aio: string, iothread: string | undefined): ProgramFor {
  const command = 'qemu-storage-daemon';
  const objects = iothread === undefined ? [] : ['--object', `iothread,id=${iothread}`];
  return (address, disk) => ({
    name: command,
    command,
    commandArguments: [...objects, ...blockdevArguments(disk, aio), ...exportArguments(address, iothread)],
  });
}

export function nbdContenders(transport: Transport): Contender[] {
  const qsdVariants = ['threads', 'io_uring'].flatMap((aio) => [
    variant(`aio=${aio}`, transport, qsd(aio, undefined)),
    variant(`aio=${aio}, iothread`, transport, qsd(aio, 'thread0')),
  ]);
  return [
    { name: 'engine', variants: () => [variant('engine', transport, engine)] },
    { name: 'nbdkit', variants: () => [variant('file plugin', transport, nbdkit)] },
    { name: 'qsd', variants: () => qsdVariants },
  ];
}
