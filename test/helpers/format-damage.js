import fc from 'fast-check';
import { EngineError } from '../../dist/config/errors.js';
import { loadDriver } from '../../dist/engine/block/drivers.js';
import { imageFileOf } from '../../dist/engine/block/image-file.js';
import { loadFormatTools } from '../../dist/engine/formats/catalog.js';
import { localThread } from './local-thread.js';
import { RecordingFile } from './recording-file.js';
import { KIB, MIB } from './scratch.js';

const MAX_GROWTH_BYTES = 16 * MIB;
const MAX_ALLOCATION_BYTES = 160 * MIB;
const REQUEST_BYTES = 128 * KIB;

/**
 * Damaged headers and tables give an error or data, never a crash, a hang or a large allocation.
 * A sample is `{ bytes, regions, reseal?, children? }`: a small good image, the `[offset, length]` of each
 * structure to damage, a function that mends the checksums of damaged bytes, and other children's bytes by role.
 */
export async function assertSurvivesDamage(t, driver, samples, { runs = 200, options = {} } = {}) {
  const { buffers, openNode } = localThread(t);
  const [definition, tools] = [await loadDriver(driver), await loadFormatTools(driver)];
  const tolerate = (error) => {
    const isBug = error.cause instanceof TypeError || error.cause instanceof RangeError;
    if (!(error instanceof EngineError) || isBug) throw error;
  };

  async function use(node) {
    const length = Math.min(REQUEST_BYTES, node.size);
    if (length === 0) return;
    await buffers.borrow(length, async (buffer) => {
      for (const offset of [0, 512 * Math.floor((node.size - length) / 1024), node.size - length]) {
        await node.blockStatus(offset, length).catch(tolerate);
        await node.read(offset, buffer).catch(tolerate);
        if (!node.readOnly) await node.write(offset, buffer).catch(tolerate);
      }
    });
    await node.flush().catch(tolerate);
  }

  const value = fc.oneof(fc.constantFrom(0, 1, 2, 0x10, 0x40, 0x7f, 0x80, 0xff), fc.nat(255));
  const hits = fc.array(fc.tuple(fc.nat(), fc.nat(), value), { minLength: 1, maxLength: 4 });
  const isCutShort = fc.nat(7).map((roll) => roll === 3);
  const cases = [fc.nat(samples.length - 1), hits, isCutShort, fc.boolean()];
  const property = fc.asyncProperty(...cases, async (index, changes, cutShort, readOnly) => {
    const { bytes: good, regions, reseal, children: others = {} } = samples[index];
    const bytes = Buffer.from(good);
    for (const [region, at, byte] of changes) {
      const [offset, length] = regions[region % regions.length];
      bytes[offset + (at % length)] = byte;
    }
    reseal?.(bytes);
    const keptBytes = cutShort ? changes[0][1] % bytes.length : bytes.length;
    const children = { file: await openNode(boundedFile(bytes.subarray(0, keptBytes))) };
    for (const [role, other] of Object.entries(others)) children[role] = await openNode(boundedFile(other));

    const before = process.memoryUsage().arrayBuffers;
    const file = imageFileOf(children.file, buffers);
    for (const inspect of [definition.links, definition.describe, tools.check])
      await inspect?.(file).catch(tolerate);
    const node = await openNode(definition, { 'read-only': readOnly, ...options }, children).catch(tolerate);
    const grownBytes = process.memoryUsage().arrayBuffers - before;
    if (grownBytes > MAX_ALLOCATION_BYTES) throw new Error(`Opening it took ${grownBytes} bytes.`);
    if (node === undefined) return;
    await use(node);
    await node.driver.close?.().catch(tolerate);
  });
  await t.notThrowsAsync(fc.assert(property, { seed: 1, numRuns: runs, endOnFailure: true }));
}

/** A file in memory, on a host with little room. */
function boundedFile(bytes) {
  const file = new RecordingFile(bytes, { pick: () => 0 });
  const truncate = file.truncate.bind(file);
  file.truncate = (size) =>
    size > bytes.length + MAX_GROWTH_BYTES
      ? Promise.reject(new EngineError('ENOSPC', 'full'))
      : truncate(size);
  return file;
}
