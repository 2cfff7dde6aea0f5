import type { IoBuffer } from '../../aio/buffer.js';
import type { Values } from '../../thread.js';
import type { DriverContext } from '../driver.js';
import { createSize } from '../size.js';
import { Decompressor } from './decompressor.js';
import { CLEAR_MODES, HomeOperation, MappedDriver, type MappedShared } from './driver.js';
import { Epochs } from './epochs.js';
import { type FormatHost, Kind, type MappedFormat, type MappedLayout, type Mapping } from './format.js';
import { PublishedMappings } from './published.js';
import { MappedWriter } from './writer.js';

export interface MappedImage {
  layout: MappedLayout;
  size: number;
  /** The most memory that published mappings may take. */
  publishedBytes: number;
  /** It must not call `host` before it resolves. */
  openFormat(host: FormatHost): Promise<MappedFormat>;
}

/** The `open` of every mapped format. Its `attach` is `new MappedDriver(context, shared)`. */
export async function openMappedImage(
  context: DriverContext<unknown>,
  image: MappedImage,
): Promise<{ driver: MappedDriver; shared: MappedShared }> {
  const { layout, size, publishedBytes } = image;
  const home = new MappedHome();
  const format = await image.openFormat(home);
  const { writer } = format;
  const shared: MappedShared = {
    layout,
    size: createSize(size),
    published: PublishedMappings.createMemory(size, layout.granuleBytes, publishedBytes),
    epochs: Epochs.createMemory(),
    can: {
      write: writer !== undefined,
      // Compressed clusters would be stored in the clear.
      compress: writer?.storeCompressed !== undefined && layout.encryption === undefined,
      resize: writer?.setSize !== undefined,
    },
  };
  const driver = new MappedDriver(context, shared);
  home.start(driver, format);
  return { driver, shared };
}

/** The home thread's side of a mapped image: it asks the format, publishes the answers, and serves the others. */
class MappedHome implements FormatHost {
  private driver!: MappedDriver;
  private format!: MappedFormat;
  private decompressor!: Decompressor;
  private writer: MappedWriter | undefined;

  start(driver: MappedDriver, format: MappedFormat): void {
    this.driver = driver;
    this.format = format;
    this.decompressor = new Decompressor(driver, format);
    this.writer = format.writer && new MappedWriter(driver, format.writer, this.map);
    driver.serveHomeCall = (operation, args, buffer) => this.serve(operation, args, buffer!);
    driver.editing = format.editing;
    driver.close = async () => {
      // Reading ahead outlives its request.
      await this.quiesce();
      await format.close();
    };
  }

  changed(offset: number, length: number): void {
    this.driver.signals.noteChange();
    this.driver.published.update(offset, length, this.peek);
  }

  async quiesce(): Promise<void> {
    await this.driver.epochs.quiesce();
    this.decompressor.forget();
  }

  halt(error: Error): void {
    if (this.writer !== undefined) this.writer.haltedBy = error;
    this.driver.published.clear();
  }

  private async serve(
    operation: number,
    [offset = 0, length = 0, mode = 0]: Values,
    buffer: IoBuffer,
  ): Promise<Values> {
    switch (operation) {
      case HomeOperation.map: {
        const mapping = await this.map(offset, length);
        return [mapping.kind, mapping.length, mapping.hostOffset];
      }
      case HomeOperation.clear:
        return [(await this.writer!.clear(offset, length, CLEAR_MODES[mode]!)) ? 1 : 0];
      case HomeOperation.readCompressed:
        await this.decompressor.read(offset, buffer);
        break;
      case HomeOperation.write:
        await this.writer!.write(offset, buffer);
        break;
      case HomeOperation.writeCompressed:
        await this.writer!.writeCompressed(offset, buffer);
        break;
      case HomeOperation.resize:
        await this.writer!.resize(offset);
        this.driver.signals.noteChange();
        break;
      case HomeOperation.quiesce:
        await this.driver.epochs.quiesce();
        break;
      case HomeOperation.flush:
        await this.format.writer!.flush();
    }
    return [];
  }

  private readonly map = async (offset: number, length: number): Promise<Mapping> => {
    const { published } = this.driver;
    const mapping = await this.format.map(offset, length);
    // Not `mapping` itself, which may have gone stale during the await.
    if (published.lookup(offset, 1) === undefined) published.publish(offset, this.peek);
    return mapping;
  };

  private readonly peek = (offset: number, length: number): Mapping | undefined => {
    const mapping = this.format.peek(offset, length);
    const mustAsk = mapping?.kind === Kind.writableData && this.writer?.allowsOverwrites === false;
    return mustAsk ? { ...mapping, kind: Kind.data } : mapping;
  };
}
