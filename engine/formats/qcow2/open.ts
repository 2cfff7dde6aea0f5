import { EngineError } from '../../../config/errors.js';
import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import type { DriverContext, DriverDefinition } from '../../block/driver.js';
import { CorruptImageError, type ImageFile, imageFileOf } from '../../block/image-file.js';
import { MappedDriver, type MappedShared } from '../../block/mapped/driver.js';
import { openMappedImage } from '../../block/mapped/home.js';
import { alignDown } from '../../block/offsets.js';
import { checkEncryptOption } from '../../crypto/passphrase.js';
import { resolveCacheSizes } from './cache-sizes.js';
import { openFormat } from './format.js';
import { SECTOR_BYTES } from './geometry.js';
import { Autoclear, geometryOf, type Header, Incompatible, readHeader } from './header.js';
import { OpenImage } from './image.js';
import { hasDataFile, qcow2Links } from './links.js';

type Context = DriverContext<OptionsOf<'qcow2'>>;

function checkUsable(
  { children, options }: Context,
  file: ImageFile,
  header: Header,
  writable: boolean,
): void {
  checkEncryptOption(file.name, header.encryption, options.encrypt);
  if (writable && header.encryption !== 'none' && header.autoclear & Autoclear.dataFileRaw) {
    throw new EngineError('ENOTSUP', `${file.name} is encrypted and has a raw data file. Open it read-only.`);
  }
  if (writable && header.incompatible & Incompatible.corrupt) {
    throw new CorruptImageError(
      file,
      'it is marked so. Repair it with "engine img check -r all", or open it read-only',
    );
  }
  if (hasDataFile(header) !== (children['data-file'] !== undefined)) {
    const problem = children['data-file']
      ? 'has no external data file. Leave out'
      : 'has an external data file. Name it with';
    throw new EngineError('EINVAL', `${file.name} ${problem} the data-file option.`);
  }
  if (options['lazy-refcounts'] === true && header.version === 2) {
    throw new EngineError('EINVAL', `${file.name} is a version 2 image, which cannot have lazy refcounts.`);
  }
}

async function open(context: Context): Promise<{ driver: MappedDriver; shared: MappedShared }> {
  const { thread, options, settings, children } = context;
  const nodes = { file: children.file!, dataFile: children['data-file'] };
  const file = imageFileOf(nodes.file, thread.aio.buffers);
  const writable = !settings.readOnly && !nodes.file.readOnly && nodes.dataFile?.readOnly !== true;
  let header = await readHeader(file);
  checkUsable(context, file, header, writable);
  const { clusterBytes, subclusterBytes } = geometryOf(header);
  const sizes = resolveCacheSizes(options, clusterBytes);
  // Before any repair, so that a wrong passphrase leaves the file untouched.
  const encryption =
    header.encryption === 'none'
      ? undefined
      : await (await import('./encryption.js')).unlockQcow2(context, file, header);
  if (writable && header.incompatible & Incompatible.dirty) {
    thread.log.warn({}, `${file.name} was not closed cleanly. Repairing its refcounts`);
    await (await import('./repair.js')).repairImage(file);
    header = await readHeader(file);
  }
  const writerOptions = {
    isOverlay: header.backingName !== undefined || children.backing !== undefined,
    passesDiscards: options['pass-discard-request'] ?? settings.unmap,
  };
  return openMappedImage(context, {
    size: alignDown(header.size, SECTOR_BYTES),
    publishedBytes: sizes.l2HalfBytes,
    layout: {
      clusterBytes,
      granuleBytes: subclusterBytes,
      dataRole: nodes.dataFile === undefined ? 'file' : 'data-file',
      codec: header.compression === 'zlib' ? 'deflate' : 'zstd',
      encryption,
    },
    openFormat: (host) =>
      openFormat(new OpenImage(thread, host, header, nodes, writable), sizes, writerOptions),
  });
}

export const qcow2: DriverDefinition<OptionsOf<'qcow2'>, MappedShared> = {
  childRoles: ['file', 'data-file', 'backing'],
  childAccess: (role, _access, settings) => ({
    read: true,
    write: role !== 'backing' && !settings.readOnly,
    exclusive: true,
  }),
  objectRoles: { 'encrypt.key-secret': ['secret'] },
  links: qcow2Links,
  describe: async (file) => (await import('./describe.js')).describeQcow2(file),
  open,
  attach: (context, shared) => new MappedDriver(context, shared),
};
