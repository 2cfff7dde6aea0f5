import { EngineError } from '../../../../config/errors.js';
import { CorruptImageError, readU64BE } from '../../../block/image-file.js';
import { readBitmapDirectory } from '../bitmap-directory.js';
import { EncryptionPointer } from '../encryption-pointer.js';
import { findEntryProblem, hasHostCluster, type L2Entry, pointerOffset, readL2Entry } from '../entries.js';
import { POINTER_BYTES } from '../geometry.js';
import { ExtensionType, findExtension, Limit } from '../header.js';
import { hasDataFile } from '../links.js';
import { readSnapshots } from '../snapshots.js';
import { type Audit, hex, type L2Use } from './audit.js';

const MAX_L2_TABLES = 2 ** 22;
/** No table that the format allows is larger. */
const MAX_STRUCTURE_BYTES = 64 * 1024 * 1024;

/** Counts the references to every cluster, apart from those of the refcount structures to themselves. */
export class ReferenceScan {
  /** What must have its clusters to itself. */
  private readonly structures: { what: string; first: number; end: number }[] = [];

  constructor(private readonly audit: Audit) {}

  async run(): Promise<void> {
    const { header, l2Tables, pacer } = this.audit;
    this.claim('the header', 0, 1);
    await this.scanL1('the L1 table', header, true);
    await this.tolerate(() => this.scanSnapshots());
    await this.tolerate(() => this.scanBitmaps());
    this.claimEncryptionHeader();
    // Each table is read once, however many point to it, so the work is bounded by the size of the file.
    for (const [offset, use] of l2Tables) {
      await this.scanL2(offset, use);
      await pacer.pause();
    }
    await this.findOverlaps();
  }

  private async tolerate(scan: () => Promise<void>): Promise<void> {
    try {
      await scan();
    } catch (error) {
      if (!(error instanceof CorruptImageError)) throw error;
      this.audit.noteDamage(error.problem);
    }
  }

  /** Returns whether the structure is there to be read. */
  private claim(what: string, offset: number, length: number): boolean {
    if (length === 0) return false;
    const { audit } = this;
    const [first, end] = [audit.geometry.clusterAt(offset), audit.geometry.clustersFor(offset + length)];
    let problem = length > MAX_STRUCTURE_BYTES ? 'is too large' : audit.findMisplacement(offset, length);
    for (let cluster = first; problem === undefined && cluster < end; cluster++) {
      if (audit.references.get(cluster) > 0) problem = 'overlaps another structure';
    }
    if (problem !== undefined) {
      audit.noteDamage(`${what} at ${hex(offset)} ${problem}`);
      return false;
    }
    for (let cluster = first; cluster < end; cluster++) audit.references.add(cluster, 1);
    this.structures.push({ what, first, end });
    return true;
  }

  private async scanL1(
    what: string,
    { l1Offset, l1EntryCount }: { l1Offset: number; l1EntryCount: number },
    isActive: boolean,
  ): Promise<void> {
    const { audit } = this;
    const { geometry, l2Tables } = audit;
    if (!this.claim(what, l1Offset, l1EntryCount * POINTER_BYTES)) return;
    await audit.forEachPointer(l1Offset, l1EntryCount, (piece, at, index) => {
      const offset = pointerOffset(piece, at);
      if (offset === 0) return;
      const problem = audit.findMisplacement(offset, geometry.clusterBytes);
      if (problem !== undefined) {
        audit.noteDamage(`the L2 table at ${hex(offset)} ${problem}`);
        return;
      }
      const use = l2Tables.get(offset) ?? { references: 0, guestOffset: undefined };
      use.references++;
      if (isActive) use.guestOffset = index * geometry.l2SpanBytes;
      audit.references.add(geometry.clusterAt(offset), 1);
      if (l2Tables.set(offset, use).size > MAX_L2_TABLES) {
        throw new EngineError('EFBIG', `${audit.file.name} has over ${MAX_L2_TABLES} L2 tables to check.`);
      }
    });
  }

  private async scanSnapshots(): Promise<void> {
    const { file, header, pacer } = this.audit;
    const { snapshots, tableBytes } = await readSnapshots(file, header);
    this.claim('the snapshot table', header.snapshotsOffset, tableBytes);
    for (const snapshot of snapshots) {
      const what = `the L1 table of snapshot ${JSON.stringify(snapshot.id)}`;
      if (snapshot.l1EntryCount * POINTER_BYTES > Limit.l1Bytes)
        this.audit.noteDamage(`${what} is too large`);
      else await this.scanL1(what, snapshot, false);
      await pacer.pause();
    }
  }

  private async scanBitmaps(): Promise<void> {
    const { audit } = this;
    const directory = await readBitmapDirectory(audit.file, audit.header);
    if (!directory || !this.claim('the bitmap directory', directory.offset, directory.length)) return;
    for (const { name, tableOffset, tableEntryCount } of directory.bitmaps) {
      const what = `bitmap ${JSON.stringify(name)}`;
      await audit.pacer.pause();
      if (!this.claim(`the table of ${what}`, tableOffset, tableEntryCount * POINTER_BYTES)) continue;
      await audit.forEachPointer(tableOffset, tableEntryCount, (piece, at) => {
        const offset = pointerOffset(piece, at);
        if (offset === 0) return;
        const problem = audit.findMisplacement(offset, 1);
        if (problem === undefined) audit.references.add(audit.geometry.clusterAt(offset), 1);
        else audit.noteDamage(`a cluster of ${what} at ${hex(offset)} ${problem}`);
      });
    }
  }

  private claimEncryptionHeader(): void {
    const pointer = findExtension(this.audit.header, ExtensionType.encryptionHeader);
    if (pointer === undefined) return;
    if (pointer.length < EncryptionPointer.bytes) {
      this.audit.noteDamage('the pointer to the encryption header is cut short');
      return;
    }
    const offset = readU64BE(pointer, EncryptionPointer.offset);
    this.claim('the encryption header', offset, readU64BE(pointer, EncryptionPointer.length));
  }

  private async scanL2(offset: number, { references, guestOffset }: L2Use): Promise<void> {
    const { file, geometry, header, report } = this.audit;
    const image = { version: header.version, hasDataFile: hasDataFile(header) };
    const table = await file.read(offset, geometry.clusterBytes);
    let nextOffset: number | undefined;
    for (let index = 0; index < geometry.l2EntryCount; index++) {
      const entry = readL2Entry(geometry, table, index * geometry.l2EntryBytes);
      const isStored = entry.compressedBytes > 0 || hasHostCluster(entry);
      let problem = findEntryProblem(geometry, entry, image);
      if (isStored && !image.hasDataFile) problem ??= this.countData(entry, references);
      else if (isStored && entry.hostOffset !== (guestOffset ?? NaN) + index * geometry.clusterBytes) {
        problem ??= 'does not point to its own place in the data file';
      }
      if (problem !== undefined) {
        this.audit.noteDamage(`entry ${index} of the L2 table at ${hex(offset)} ${problem}`);
      }
      if (!isStored || guestOffset === undefined) continue;
      report.allocatedClusters++;
      if (entry.compressedBytes > 0) {
        report.compressedClusters++;
        report.fragmentedClusters++;
      } else {
        if (entry.hostOffset !== (nextOffset ?? entry.hostOffset)) report.fragmentedClusters++;
        nextOffset = entry.hostOffset + geometry.clusterBytes;
      }
    }
  }

  /** Returns the problem, if there is one. The last cluster of a file may be cut short. */
  private countData({ hostOffset, compressedBytes }: L2Entry, amount: number): string | undefined {
    const { file, geometry, references } = this.audit;
    if (hostOffset >= file.size) return 'points past the end of the file, which may be truncated';
    const end = geometry.clustersFor(hostOffset + (compressedBytes || geometry.clusterBytes));
    for (let cluster = geometry.clusterAt(hostOffset); cluster < end; cluster++) {
      if (references.add(cluster, amount) > geometry.maxRefcount) {
        return 'shares its cluster with more users than a refcount can hold';
      }
    }
    return undefined;
  }

  private async findOverlaps(): Promise<void> {
    const { audit } = this;
    const { geometry, references, pacer } = audit;
    for (const { what, first, end } of this.structures) {
      for (let cluster = first; cluster < end; cluster++) {
        if (references.get(cluster) > 1)
          audit.noteDamage(`cluster ${cluster} holds ${what} and something else`);
      }
      await pacer.pause();
    }
    for (const [offset, use] of audit.l2Tables) {
      const count = references.get(geometry.clusterAt(offset));
      if (count > use.references) audit.noteDamage(`the L2 table at ${hex(offset)} overlaps something else`);
      else if (count > geometry.maxRefcount) {
        audit.noteDamage(`the L2 table at ${hex(offset)} has more users than a refcount can hold`);
      }
      await pacer.pause();
    }
  }
}
