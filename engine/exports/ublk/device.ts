// Makes, finds and removes the kernel's ublk devices.
import { readdirSync } from 'node:fs';
import { constants } from 'node:os';
import { setTimeout } from 'node:timers/promises';
import { EngineError, hasCode } from '../../../config/errors.js';
import type { Logger } from '../../../config/logger.js';
import { check } from '../../../native/index.js';
import { IoBuffer, PAGE_BYTES } from '../../aio/buffer.js';
import type { Control } from './control.js';
import {
  ANY_DEVICE_ID,
  Attribute,
  DeviceFlag,
  DeviceState,
  Info,
  MAX_TRANSFER_BYTES,
  Parameters,
  ParameterType,
  SECTOR_BYTES,
} from './protocol.js';

/** Marks the devices that an engine made. No others are ever removed. */
const MAKER = Buffer.from('BlkE').readUInt32LE();
/** Of one discard, or one write of zeroes. */
const MAX_RANGE_SECTORS = 2 ** 21;
const DELETE_WAIT_MS = 1000;
const Patience = { limitMs: 5000, stepMs: 20 } as const;

export interface Device {
  id: number;
  queueCount: number;
  depth: number;
  /** A digest of the export's id. */
  owner: number;
}

export interface FoundDevice extends Device {
  state: number;
  /** Of the process that serves it or is about to. It is -1 once the device has stopped. */
  pid: number;
}

export interface DiskShape {
  sizeBytes: number;
  blockBytes: number;
  writable: boolean;
}

/** The kernel and udev do some of their work later. Repeats `step` until it says true, and returns whether it did. */
export async function persist(step: () => boolean | Promise<boolean>): Promise<boolean> {
  for (let waitedMs = 0; waitedMs < Patience.limitMs; waitedMs += Patience.stepMs) {
    if (await step()) return true;
    await setTimeout(Patience.stepMs);
  }
  return false;
}

/** Undefined unless the device exists and an engine made it. */
export async function findDevice(control: Control, id: number): Promise<FoundDevice | undefined> {
  const info = IoBuffer.allocate(Info.bytes);
  if ((await control.attempt('getInfo', id, info)) < 0 || info.getU32(Info.maker) !== MAKER) return undefined;
  return { ...parseInfo(info), state: info.getU16(Info.state), pid: info.getU32(Info.pid) | 0 };
}

/** The kernel may grant fewer queues than are asked for. */
export async function addDevice(control: Control, wanted: Device, recovery: boolean): Promise<Device> {
  const info = IoBuffer.allocate(Info.bytes);
  const recoveryFlags = DeviceFlag.recovery | DeviceFlag.reissue | (control.features & DeviceFlag.quiesce);
  info.setU16(Info.queueCount, wanted.queueCount);
  info.setU16(Info.depth, wanted.depth);
  info.setU32(Info.maxTransferBytes, MAX_TRANSFER_BYTES);
  info.setU32(Info.deviceId, wanted.id);
  info.setU32(Info.pid, process.pid);
  info.setU32(Info.flags, recovery ? recoveryFlags : control.features & DeviceFlag.updateSize);
  info.setU32(Info.maker, MAKER);
  info.setU32(Info.owner, wanted.owner);
  const outcome = await control.attempt('add', wanted.id, info);
  if (outcome === -constants.errno.EEXIST && wanted.id !== ANY_DEVICE_ID) {
    const advice = 'Choose another device-id, or unmount and close the device that has or had this one.';
    throw new EngineError('EEXIST', `ublk device ${wanted.id} is in use. ${advice}`);
  }
  check(outcome, 'Cannot add a ublk device, which needs CAP_SYS_ADMIN');
  return parseInfo(info);
}

export function setShape(
  control: Control,
  id: number,
  { sizeBytes, blockBytes, writable }: DiskShape,
): Promise<void> {
  const parameters = IoBuffer.allocate(Parameters.bytes);
  parameters.setU32(Parameters.length, Parameters.bytes);
  parameters.setU32(Parameters.types, ParameterType.basic | (writable ? ParameterType.discard : 0));
  const attributes = writable ? Attribute.volatileCache | Attribute.forceUnitAccess : Attribute.readOnly;
  parameters.setU32(Parameters.attributes, attributes);
  for (const field of ['logicalBlockShift', 'physicalBlockShift', 'minimalIoShift'] as const)
    parameters.setU8(Parameters[field], Math.log2(blockBytes));
  parameters.setU8(Parameters.optimalIoShift, Math.log2(PAGE_BYTES));
  parameters.setU32(Parameters.maxSectors, MAX_TRANSFER_BYTES / SECTOR_BYTES);
  parameters.setU64(Parameters.sectorCount, sizeBytes / SECTOR_BYTES);
  if (writable) {
    parameters.setU32(Parameters.discardGranularity, blockBytes);
    parameters.setU32(Parameters.maxDiscardSectors, MAX_RANGE_SECTORS);
    parameters.setU32(Parameters.maxZeroSectors, MAX_RANGE_SECTORS);
    parameters.setU16(Parameters.maxDiscardRanges, 1);
  }
  return control.send('setParameters', id, parameters);
}

export async function readShape(control: Control, id: number): Promise<DiskShape> {
  const parameters = IoBuffer.allocate(Parameters.bytes);
  parameters.setU32(Parameters.length, Parameters.bytes);
  await control.send('getParameters', id, parameters);
  return {
    sizeBytes: parameters.getU64(Parameters.sectorCount) * SECTOR_BYTES,
    blockBytes: 2 ** parameters.bytes()[Parameters.logicalBlockShift]!,
    writable: (parameters.getU32(Parameters.attributes) & Attribute.readOnly) === 0,
  };
}

/** Its number stays taken for as long as someone has the device open or mounted, and this does not wait for that. */
export async function deleteDevice(control: Control, id: number): Promise<void> {
  if (control.asIoctl && (await control.attempt('deleteWithoutWaiting', id)) === 0) return;
  await control.attempt('stop', id);
  await Promise.race([control.attempt('delete', id), setTimeout(DELETE_WAIT_MS, undefined, { ref: false })]);
}

/** When an engine is killed, the kernel removes its block devices and keeps their numbers. This frees them. */
export async function deleteDeadDevices(control: Control, log: Logger): Promise<void> {
  for (const name of readdirSync('/dev').filter((entry) => /^ublkc\d+$/.test(entry))) {
    const device = await findDevice(control, Number(name.slice('ublkc'.length)));
    if (device?.state !== DeviceState.dead || isRunning(device.pid)) continue;
    log.info({}, `Removing /dev/${name}, which a killed engine left`);
    await deleteDevice(control, device.id);
  }
}

function isRunning(pid: number): boolean {
  try {
    return pid > 0 && process.kill(pid, 0);
  } catch (error) {
    return !hasCode(error, 'ESRCH');
  }
}

function parseInfo(info: IoBuffer): Device {
  return {
    id: info.getU32(Info.deviceId),
    queueCount: info.getU16(Info.queueCount),
    depth: info.getU16(Info.depth),
    owner: info.getU32(Info.owner),
  };
}
