// What becomes of a device when its node is resized.
import type { Logger } from '../../../config/logger.js';
import { alignDown } from '../../block/offsets.js';
import type { SizeHold } from '../../block/size-hold.js';
import type { Control } from './control.js';
import { DeviceFlag, SECTOR_BYTES } from './protocol.js';

/**
 * Undefined if the device can follow any resize. One with `recovery` follows none: a kill between the node's change and
 * the kernel's would leave users waiting for a device that the next daemon refuses.
 */
export function sizeHoldFor({ features }: Control, recovery: boolean): SizeHold | undefined {
  if (recovery) return 'fixed';
  return (features & DeviceFlag.updateSize) === 0 ? 'no-shrink' : undefined;
}

/** Gives a live device its node's new size, or else warns that the two differ. */
export async function resizeDevice(
  control: Control,
  { id, blockBytes }: { id: number; blockBytes: number },
  nodeBytes: number,
  log: Logger,
): Promise<void> {
  const sectorCount = alignDown(nodeBytes, blockBytes) / SECTOR_BYTES;
  const canResize = (control.features & DeviceFlag.updateSize) !== 0;
  if (canResize && (await control.attempt('updateSize', id, sectorCount)) === 0) return;
  const reason = canResize ? 'The kernel refused the new one' : 'Resizing it needs Linux 6.16';
  log.warn(
    {},
    `The node now has ${nodeBytes} bytes, but /dev/ublkb${id} keeps its size until it is exported again. ${reason}`,
  );
}
