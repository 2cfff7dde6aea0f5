import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { EngineError } from '../../../config/errors.js';
import type { UblkExportOptions } from '../../../config/schemas/export.js';
import { PAGE_BYTES } from '../../aio/buffer.js';
import type { ControllerContext } from '../export.js';
import type { Control } from './control.js';
import {
  addDevice,
  deleteDeadDevices,
  deleteDevice,
  type Device,
  type DiskShape,
  findDevice,
  persist,
  readShape,
  setShape,
} from './device.js';
import { ANY_DEVICE_ID, DeviceState } from './protocol.js';

/** Over all of an export's queues. Each may come to hold `MAX_TRANSFER_BYTES`. */
const MAX_SLOTS = 4096;

type Context = ControllerContext<UblkExportOptions>;

export function checkOptions(options: UblkExportOptions): void {
  if (options.recovery && options['device-id'] === undefined) {
    throw new EngineError(
      'EINVAL',
      'recovery=on needs a device-id, by which the next daemon finds the device.',
    );
  }
  if (options['logical-block-size'] > PAGE_BYTES) {
    throw new EngineError('EINVAL', `The logical-block-size of a ublk device may be ${PAGE_BYTES} at most.`);
  }
}

/** Gives the export a device: a new one, or with `isHeld` one whose requests have waited since a crash. */
export async function claimDevice(
  control: Control,
  context: Context,
  nodeBytes: number,
  threadCount: number,
): Promise<{ device: Device; isHeld: boolean }> {
  const { options, log } = context;
  const shape = shapeOf(context, nodeBytes);
  const wanted: Device = {
    id: options['device-id'] ?? ANY_DEVICE_ID,
    queueCount: options['num-queues'] ?? threadCount,
    depth: options['queue-depth'],
    owner: createHash('sha256').update(options.id).digest().readUInt32LE(),
  };
  if (wanted.queueCount * wanted.depth > MAX_SLOTS) {
    throw new EngineError('EINVAL', `num-queues times queue-depth may be ${MAX_SLOTS} at most.`);
  }
  await deleteDeadDevices(control, log);
  const found = wanted.id === ANY_DEVICE_ID ? undefined : await findDevice(control, wanted.id);
  if (found?.state === DeviceState.quiesced) {
    if (options.recovery) {
      if (found.owner === wanted.owner && isDeepStrictEqual(await readShape(control, found.id), shape))
        return { device: found, isHeld: true };
      throw new EngineError(
        'EEXIST',
        `ublk device ${found.id} waits for an export with another id, size, block size or writable setting. ` +
          'Start that export, or use recovery=off to replace the device and fail its requests.',
      );
    }
    log.warn({}, `Removing ublk device ${found.id}, which waited for recovery`);
    await deleteDevice(control, found.id);
  }
  // The kernel frees a deleted device's number once its last user has gone.
  if (found !== undefined && found.state !== DeviceState.live)
    await persist(async () => (await findDevice(control, found.id)) === undefined);
  const device = await addDevice(control, wanted, options.recovery);
  try {
    await setShape(control, device.id, shape);
  } catch (error) {
    await deleteDevice(control, device.id);
    throw error;
  }
  return { device, isHeld: false };
}

function shapeOf({ options, node, log }: Context, nodeBytes: number): DiskShape {
  const blockBytes = options['logical-block-size'];
  const excessBytes = nodeBytes % blockBytes;
  if (excessBytes > 0) {
    log.warn(
      {},
      `The last ${excessBytes} bytes of node "${node.name}" are less than a block, and are not shown`,
    );
  }
  return { sizeBytes: nodeBytes - excessBytes, blockBytes, writable: options.writable };
}
