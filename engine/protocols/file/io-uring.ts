import { stat } from 'node:fs/promises';
import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import type { Driver, DriverContext, DriverDefinition } from '../../block/driver.js';
import type { FileOptions, OpenFile } from './host-file.js';
import { file } from './open.js';

type Context = DriverContext<OptionsOf<'io_uring'>>;
type Kind = FileOptions['driver'];

interface Shared {
  kind: Kind;
  opened: OpenFile;
}

function asFile(context: Context, kind: Kind): DriverContext<FileOptions> {
  return { ...context, options: { ...context.options, driver: kind, aio: 'io_uring' } };
}

/** What cannot be examined is left for the file driver to report. */
async function kindOf({ options, fdset }: Context): Promise<Kind> {
  const path = fdset?.[0] === undefined ? options.filename : `/proc/self/fd/${fdset[0]}`;
  const status = await stat(path).catch(() => undefined);
  return status?.isBlockDevice() === true ? 'host_device' : 'file';
}

async function open(context: Context, previous?: Shared): Promise<{ driver: Driver; shared: Shared }> {
  const kind = previous?.kind ?? (await kindOf(context));
  const inner = asFile(context, kind);
  const { driver, shared } = await (previous ? file.reopen!(inner, previous.opened) : file.open(inner));
  return { driver, shared: { kind, opened: shared } };
}

/** The driver `io_uring`: `file` or `host_device`, whichever fits, with `aio=io_uring`. */
export const ioUring: DriverDefinition<OptionsOf<'io_uring'>, Shared> = {
  open,
  reopen: open,
  attach: (context, { kind, opened }) => file.attach(asFile(context, kind), opened),
  abandon: ({ opened }, objects) => file.abandon!(opened, objects),
};
