import { randomUUID } from 'node:crypto';
import type { TableWrite } from '../../block/appended/spec.js';
import type { ImageFile } from '../../block/image-file.js';
import { alignDown, alignUp } from '../../block/offsets.js';
import { NULL_GUID } from '../guid.js';
import { type Header, MIB, updateHeader } from './header.js';
import { DESCRIPTORS_IN_FIRST_SECTOR, encodeEntry } from './log-entry.js';

/** An entry fits in half of the shortest log. */
const SLOT_BYTES = MIB / 2;

/**
 * Takes changes to the table of blocks through the log. An entry's changes are durable in their places before the
 * next one is written, so each is its own tail. They take turns in two slots, so a torn one never harms the last.
 */
export class LogWriter {
  /** How much of the file is in use. The file is durably that long by the time of `write`. */
  usedBytes = 0;
  private readonly logGuid = randomUUID();
  private sequence = 0n;
  private slot = 0;
  private isInUse = false;

  constructor(
    private readonly file: ImageFile,
    private readonly header: Header,
  ) {}

  /** The caller flushes afterwards. Calls do not overlap. */
  async write(writes: TableWrite[]): Promise<void> {
    const { file } = this;
    for (let first = 0; first < writes.length; first += DESCRIPTORS_IN_FIRST_SECTOR) {
      const batch = writes.slice(first, first + DESCRIPTORS_IN_FIRST_SECTOR);
      if (first > 0) await file.flush();
      await this.append(batch);
      for (const { offset, bytes } of batch) await file.write(offset, bytes);
    }
  }

  /** Marks the log as empty. All that was written has been flushed. */
  async close(): Promise<void> {
    if (this.isInUse) await updateHeader(this.file, this.header, { logGuid: NULL_GUID });
  }

  private async append(writes: TableWrite[]): Promise<void> {
    const { file, header, logGuid, usedBytes } = this;
    const tail = this.slot * SLOT_BYTES;
    const flushedBytes = alignDown(Math.min(usedBytes, file.size), MIB);
    const fields = {
      logGuid,
      tail,
      flushedBytes,
      fileBytes: alignUp(usedBytes, MIB),
      sequence: ++this.sequence,
    };
    await file.write(header.logOffset + tail, encodeEntry(fields, writes));
    await file.flush();
    this.slot = 1 - this.slot;
    this.isInUse = true;
    // Only now, since the specification counts a log that is in use and has no entry as damage.
    if (header.logGuid !== logGuid) await updateHeader(file, header, { logGuid });
  }
}
