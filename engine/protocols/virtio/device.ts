import { closeSync } from 'node:fs';
import { check, native } from '../../../native/index.js';
import { createMemoryFd, Mapping } from '../../aio/mapping.js';
import { Feature } from '../../virtio/layout.js';
import { planArea } from './area.js';
import type { Holdings } from './holdings.js';
import type { QueueSetup } from './queue.js';
import { chooseFeatures, readShape, type Shape } from './shape.js';
import type { Transport } from './transport.js';

/** A block device that runs, with one empty queue. */
export interface Device {
  readonly shape: Shape;
  readonly mapping: Mapping;
  readonly queueSetup: QueueSetup;
  /** Once, after the queue has stopped. */
  close(): Promise<void>;
}

/** Leaves nothing open when it fails. */
export async function startDevice(transport: Transport, holdings: Holdings): Promise<Device> {
  async function close(): Promise<void> {
    await transport.close();
    await holdings.release();
  }
  try {
    return { ...(await setUp(transport, holdings)), close };
  } catch (error) {
    await close();
    throw error;
  }
}

async function setUp(transport: Transport, holdings: Holdings): Promise<Omit<Device, 'close'>> {
  const { features: offered, maxQueueSize, baseAddress } = await transport.connect();
  const features = chooseFeatures(offered);
  const shape = readShape(features, await transport.negotiate(features), transport.slotBytes);
  const area = planArea(maxQueueSize, transport.slotCount, transport.slotBytes);
  const memoryFd = createMemoryFd(area.bytes);
  let mapping: Mapping;
  try {
    mapping = holdings.holdMapping(Mapping.open(memoryFd, 0, area.bytes));
    await transport.share(memoryFd, mapping.slice(0, area.bytes), baseAddress);
  } finally {
    closeSync(memoryFd);
  }
  const eventFd = (role: 'kick' | 'call'): number =>
    holdings.holdFd(role, check(native.createEventFd(), 'cannot create an eventfd'));
  const signals = { kickFd: eventFd('kick'), callFd: eventFd('call') };
  await transport.start({
    size: area.queueSize,
    descriptors: baseAddress + area.descriptors,
    available: baseAddress + area.available,
    used: baseAddress + area.used,
    ...signals,
  });
  const hasEventIndex = (features & Feature.eventIndex) !== 0n;
  const memory = mapping.slice(0, area.bytes);
  return { shape, mapping, queueSetup: { area, memory, baseAddress, hasEventIndex, ...signals } };
}
