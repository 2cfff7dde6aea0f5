import type { CommonOptions } from '../../actors/images/chain.js';
import { offering } from '../../actors/images/encryption.js';
import { tasksOf } from '../../actors/images/tasks.js';
import type { Node } from '../../actors/node.js';
import { EngineError } from '../../config/errors.js';
import { alignUp } from '../../engine/block/offsets.js';
import { type FormatName, loadFormatTools } from '../../engine/formats/catalog.js';
import { print } from '../output.js';
import { StopRequest } from '../stop-request.js';
import {
  type ImageOptions,
  type NewImageFlags,
  optionHelp,
  parseImageOptions,
  requireFormat,
} from './image-options.js';
import { NewImage } from './new-image.js';
import { cacheFor, type ReadFlags, readOptions, SECTOR_BYTES, Session } from './session.js';

const DEFAULT_SPARSE_BYTES = 4096;
const MAX_SPARSE_BYTES = 16 * 1024 * 1024;
const DEFAULT_PARALLEL_REQUESTS = 8;

interface ConvertFlags extends ReadFlags, NewImageFlags {
  targetFormat: string;
  targetCache?: string;
  compress?: boolean;
  existing?: boolean;
  targetImageOpts?: boolean;
  targetIsZero?: boolean;
  sparseSize?: number;
  parallel?: number;
  outOfOrder?: boolean;
  progress?: boolean;
}

export async function convert(files: string[], flags: ConvertFlags): Promise<void> {
  const format = requireFormat(flags.targetFormat);
  const help = optionHelp(format, flags);
  if (help !== undefined) {
    print(help);
    return;
  }
  const options = parseImageOptions(format, flags);
  checkFlags(files, format, options, flags);
  const [sourcePath, targetPath] = files as [string, string];
  await Session.run(flags, async (session) => {
    const source = await session.openArgument(sourcePath, flags, readOptions(flags));
    const conversion = new Conversion(session, source, flags);
    await (flags.existing
      ? conversion.intoExisting(targetPath, format)
      : conversion.intoNew(new NewImage(targetPath, format, options)));
  });
}

function checkFlags(files: string[], format: FormatName, options: ImageOptions, flags: ConvertFlags): void {
  const { existing = false, compress = false, sparseSize = 0 } = flags;
  const rules: [isBroken: boolean, message: string][] = [
    [files.length < 2, 'Give a source and a target.'],
    [files.length > 2, 'Joining several sources is not supported yet.'],
    [existing && Object.keys(options).length > 0, '-n creates no image, so it cannot go with -o, -B or -F.'],
    [!existing && flags.targetIsZero === true, '--target-is-zero needs -n.'],
    [!existing && flags.targetImageOpts === true, '--target-image-opts needs -n.'],
    [
      compress && (format === 'luks' || options.encryption !== undefined),
      'An encrypted image cannot be compressed.',
    ],
    [options.size !== undefined, 'The target takes its size from the source.'],
    [compress && format === 'raw', 'A raw image cannot be compressed. Use -O qcow2.'],
    [compress && options.dataFileName !== undefined, 'An image with a data file cannot be compressed.'],
    [compress && (options.preallocation ?? 'off') !== 'off', '-c cannot go with preallocation.'],
    [
      sparseSize % SECTOR_BYTES !== 0 || sparseSize > MAX_SPARSE_BYTES,
      '-S takes a multiple of 512, up to 16M.',
    ],
  ];
  const broken = rules.find(([isBroken]) => isBroken);
  if (broken !== undefined) throw new EngineError('EINVAL', broken[1]);
}

class Conversion {
  private size: number;
  private readonly targetOptions: CommonOptions;
  private readonly control = {
    doneBytes: new Float64Array(new SharedArrayBuffer(8)),
    stop: new Int32Array(new SharedArrayBuffer(4)),
  };

  constructor(
    private readonly session: Session,
    private readonly source: Node,
    private readonly flags: ConvertFlags,
  ) {
    this.size = alignUp(source.size, SECTOR_BYTES);
    this.targetOptions = { cache: cacheFor(flags.targetCache), discard: 'unmap' };
  }

  async intoExisting(argument: string, format: FormatName): Promise<void> {
    const named = this.flags.targetImageOpts ? { imageOpts: true } : { format };
    const { filename: path } = await this.session.locate(argument, named);
    await this.session.requireUnused(path);
    const target = await this.session.openArgument(argument, named, this.targetOptions);
    this.requireRoom(target, path);
    void new StopRequest().requested.then(() => Atomics.store(this.control.stop, 0, 1));
    try {
      await this.copy(target, { isZero: this.flags.targetIsZero === true, topOnly: false });
    } catch (error) {
      throw EngineError.from(error, `${path} is only partly written`);
    }
  }

  intoNew(image: NewImage): Promise<void> {
    const { session, targetOptions } = this;
    return image.make(async () => {
      const backing = await image.openBacking(session);
      await image.open(session, this.size, targetOptions);
      const file = image.files.get('file')!;
      // Zeroing a whole device first would write most of it twice.
      const keepsOldBytes = file.isFixed && image.format === 'raw';
      if (keepsOldBytes) this.requireRoom(file.node, image.path);
      else await image.writeEmpty();
      for (const { node } of image.files.values()) await session.stopWriting(node);
      const children = Object.fromEntries([...image.files].map(([role, { node }]) => [role, node.name]));
      const blockdev = {
        ...targetOptions,
        driver: image.format,
        ...children,
        file: file.node.name,
        backing: backing?.name,
      };
      const target = await session.nodes.add(blockdev, {
        standalone: false,
        objects: offering(image.options.passphrase),
      });
      await session.hold(target);
      const { startsAsNoise = false } = await loadFormatTools(image.format);
      // Its last sector may be longer than the source's, and must not end in noise.
      if (startsAsNoise && !file.isFixed) this.size = target.size;
      await this.copy(target, {
        isZero: !keepsOldBytes && !backing && !startsAsNoise,
        topOnly: backing !== undefined,
      });
      // A format may have more to write when it closes.
      await session.drop(target);
      for (const { node } of image.files.values()) await node.flush();
    });
  }

  private requireRoom(target: Node, path: string): void {
    if (target.size >= this.source.size) return;
    throw new EngineError(
      'ENOSPC',
      `${path} holds ${target.size} bytes, and the source has ${this.source.size}.`,
    );
  }

  private async copy(
    target: Node,
    { isZero, topOnly }: { isZero: boolean; topOnly: boolean },
  ): Promise<void> {
    const { flags, source, control } = this;
    const end = Math.min(this.size, target.size);
    const options = {
      start: 0,
      end,
      topOnly,
      unitBytes: flags.sparseSize || DEFAULT_SPARSE_BYTES,
      zeroes: flags.sparseSize === 0 ? 'write' : isZero ? 'skip' : 'unmap',
      compress: flags.compress === true,
      parallelRequests: flags.parallel ?? DEFAULT_PARALLEL_REQUESTS,
      inOrder: flags.outOfOrder !== true,
    } as const;
    const progress = flags.progress && !flags.quiet ? await import('./progress.js') : undefined;
    const work = tasksOf(target).call('copy', source.spec.id, target.spec.id, options, control);
    await (progress?.withProgress(() => (end === 0 ? 1 : control.doneBytes[0]! / end), work) ?? work);
  }
}
