// The size and shape of the disk, and the sectors that describe it.
import { SECTOR_BYTES } from '../header-fields.js';
import { SLOT_BYTES } from './directory.js';

export type FatType = 12 | 16 | 32;

export const FAT_COPIES = 2;
export const FIRST_CLUSTER = 2;
const CYLINDER_SECTORS = 16 * 63;
const DEFAULT_CYLINDERS = 1024;
const MAX_SECTORS = 2 ** 32 - 1;
const SERIAL_NUMBER = 0xfabe1afd;
const Boot = {
  name: 3,
  sectorBytes: 11,
  clusterSectors: 13,
  reservedSectors: 14,
  copies: 16,
  rootSlots: 17,
  fewSectors: 19,
  media: 21,
  fatSectors: 22,
  trackSectors: 24,
  heads: 26,
  hiddenSectors: 28,
  sectors: 32,
  signature: 510,
} as const;
const Boot32 = { fatSectors: 36, rootCluster: 44, infoSector: 48, spareSector: 50 } as const;
/** It follows the fields above. */
const Extended = {
  start: 36,
  start32: 64,
  drive: 0,
  marker: 2,
  serial: 3,
  label: 7,
  type: 18,
  code: 26,
} as const;
const Info = { sector: 1, lead: 0, middle: 484, freeClusters: 488, nextFree: 492 } as const;
const SPARE_BOOT_SECTOR = 6;
const Mbr = {
  diskId: 440,
  active: 446,
  first: 447,
  type: 450,
  last: 451,
  startSector: 454,
  sectors: 458,
} as const;
const PARTITION_TYPES = { 12: 0x01, 16: 0x06, 32: 0x0c } as const;
/** `int 0x18`: tells the BIOS to boot from something else. */
const BOOT_CODE = [0xcd, 0x18];
const SIGNATURE = 0xaa55;

interface Shape {
  fatType: FatType;
  diskSectors: number;
  /** Of the file system. 0 on a floppy, which has no partition table. */
  startSector: number;
  heads: number;
  trackSectors: number;
  clusterSectors: number;
  rootSlots: number;
}

export interface Geometry extends Shape {
  media: number;
  clusterBytes: number;
  clusterCount: number;
  fatOffset: number;
  fatBytes: number;
  rootOffset: number;
  dataOffset: number;
}

/** The disks to try, smallest first. FAT12, FAT16 and the floppies have QEMU's sizes. */
export function* candidates(fatType: FatType | undefined, floppy: boolean): Generator<Geometry> {
  if (floppy) {
    const trackSectors = fatType === 12 ? 18 : 36;
    const shape = {
      startSector: 0,
      heads: 2,
      trackSectors,
      diskSectors: 80 * 2 * trackSectors,
      rootSlots: 224,
    };
    yield complete({ ...shape, fatType: fatType ?? 12, clusterSectors: fatType === undefined ? 2 : 1 });
    return;
  }
  const shape = { startSector: 63, heads: 16, trackSectors: 63, clusterSectors: 16, rootSlots: 512 };
  const defaultSectors = DEFAULT_CYLINDERS * CYLINDER_SECTORS;
  if (fatType === 12) yield complete({ ...shape, fatType, diskSectors: 64 * CYLINDER_SECTORS });
  if ((fatType ?? 16) === 16) yield complete({ ...shape, fatType: 16, diskSectors: defaultSectors });
  if ((fatType ?? 32) !== 32) return;
  for (let diskSectors = defaultSectors; diskSectors <= MAX_SECTORS; diskSectors *= 2) {
    const clusterSectors = diskSectors > 16 * defaultSectors ? 64 : 8;
    yield complete({ ...shape, fatType: 32, diskSectors, clusterSectors, rootSlots: 0 });
  }
}

function complete(shape: Shape): Geometry {
  const { fatType, diskSectors, startSector, clusterSectors, rootSlots } = shape;
  const clusterBytes = clusterSectors * SECTOR_BYTES;
  const mostEntries = Math.floor((diskSectors - startSector) / clusterSectors) + FIRST_CLUSTER;
  const fatBytes = Math.ceil((mostEntries * fatType) / 8 / SECTOR_BYTES) * SECTOR_BYTES;
  const fatOffset = (startSector + (fatType === 32 ? 32 : 1)) * SECTOR_BYTES;
  const rootOffset = fatOffset + FAT_COPIES * fatBytes;
  const dataOffset = rootOffset + rootSlots * SLOT_BYTES;
  const clusterCount = Math.floor((diskSectors * SECTOR_BYTES - dataOffset) / clusterBytes);
  const media = startSector === 0 ? 0xf0 : 0xf8;
  return { ...shape, media, clusterBytes, clusterCount, fatOffset, fatBytes, rootOffset, dataOffset };
}

/** All that comes before the first FAT. */
export function encodeHead(geometry: Geometry, label: string, usedClusters: number): Buffer {
  const head = Buffer.alloc(geometry.fatOffset);
  const sector = (index: number): Buffer => head.subarray((geometry.startSector + index) * SECTOR_BYTES);
  if (geometry.startSector > 0) writePartitionTable(head, geometry);
  writeBootSector(sector(0), geometry, label);
  if (geometry.fatType !== 32) return head;
  const info = sector(Info.sector);
  info.write('RRaA', Info.lead);
  info.write('rrAa', Info.middle);
  info.writeUInt32LE(geometry.clusterCount - usedClusters, Info.freeClusters);
  info.writeInt32LE(-1, Info.nextFree);
  info.writeUInt16LE(SIGNATURE, Boot.signature);
  sector(0).copy(sector(SPARE_BOOT_SECTOR), 0, 0, 2 * SECTOR_BYTES);
  return head;
}

function writePartitionTable(
  bytes: Buffer,
  { fatType, diskSectors, startSector, heads, trackSectors }: Geometry,
): void {
  const address = (wanted: number): number[] => {
    const sector = Math.min(wanted, DEFAULT_CYLINDERS * CYLINDER_SECTORS - 1);
    const cylinder = Math.floor(sector / CYLINDER_SECTORS);
    return [
      Math.floor(sector / trackSectors) % heads,
      ((sector % trackSectors) + 1) | ((cylinder >> 8) << 6),
      cylinder & 0xff,
    ];
  };
  bytes.set(BOOT_CODE);
  bytes.writeUInt32LE(SERIAL_NUMBER, Mbr.diskId);
  bytes[Mbr.active] = 0x80;
  bytes.set(address(startSector), Mbr.first);
  bytes[Mbr.type] = PARTITION_TYPES[fatType];
  bytes.set(address(diskSectors - 1), Mbr.last);
  bytes.writeUInt32LE(startSector, Mbr.startSector);
  bytes.writeUInt32LE(diskSectors - startSector, Mbr.sectors);
  bytes.writeUInt16LE(SIGNATURE, Boot.signature);
}

function writeBootSector(bytes: Buffer, geometry: Geometry, label: string): void {
  const { fatType, startSector } = geometry;
  const [sectors, fatSectors] = [geometry.diskSectors - startSector, geometry.fatBytes / SECTOR_BYTES];
  const extendedStart = fatType === 32 ? Extended.start32 : Extended.start;
  bytes.set([0xeb, extendedStart + Extended.code - 2, 0x90]);
  bytes.write('MSWIN4.1', Boot.name);
  bytes.writeUInt16LE(SECTOR_BYTES, Boot.sectorBytes);
  bytes[Boot.clusterSectors] = geometry.clusterSectors;
  bytes.writeUInt16LE(geometry.fatOffset / SECTOR_BYTES - startSector, Boot.reservedSectors);
  bytes[Boot.copies] = FAT_COPIES;
  bytes.writeUInt16LE(geometry.rootSlots, Boot.rootSlots);
  if (sectors <= 0xffff) bytes.writeUInt16LE(sectors, Boot.fewSectors);
  else bytes.writeUInt32LE(sectors, Boot.sectors);
  bytes[Boot.media] = geometry.media;
  bytes.writeUInt16LE(fatType === 32 ? 0 : fatSectors, Boot.fatSectors);
  bytes.writeUInt16LE(geometry.trackSectors, Boot.trackSectors);
  bytes.writeUInt16LE(geometry.heads, Boot.heads);
  bytes.writeUInt32LE(startSector, Boot.hiddenSectors);
  if (fatType === 32) {
    bytes.writeUInt32LE(fatSectors, Boot32.fatSectors);
    bytes.writeUInt32LE(FIRST_CLUSTER, Boot32.rootCluster);
    bytes.writeUInt16LE(Info.sector, Boot32.infoSector);
    bytes.writeUInt16LE(SPARE_BOOT_SECTOR, Boot32.spareSector);
  }
  const extended = bytes.subarray(extendedStart);
  extended[Extended.drive] = startSector === 0 ? 0 : 0x80;
  extended[Extended.marker] = 0x29;
  extended.writeUInt32LE(SERIAL_NUMBER, Extended.serial);
  extended.write(label.padEnd(Extended.type - Extended.label), Extended.label, 'latin1');
  extended.write(`FAT${fatType}   `, Extended.type);
  extended.set(BOOT_CODE, Extended.code);
  bytes.writeUInt16LE(SIGNATURE, Boot.signature);
}
