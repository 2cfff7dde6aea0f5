import { openSync } from 'node:fs';
import { EngineError, hasCode } from '../../config/errors.js';

/** The character device through which a kernel module makes block devices. */
export interface ControlDevice {
  path: string;
  module: string;
}

export const UBLK_CONTROL: ControlDevice = { path: '/dev/ublk-control', module: 'ublk_drv' };
export const VDUSE_CONTROL: ControlDevice = { path: '/dev/vduse/control', module: 'vduse' };

export function openControlDevice({ path, module }: ControlDevice): number {
  try {
    return openSync(path, 'r+');
  } catch (error) {
    const { code, message } = EngineError.from(error, `Cannot open ${path}`);
    const advice = hasCode(error, 'ENOENT', 'ENODEV', 'ENXIO')
      ? `The kernel module ${module} is missing. Load it with: sudo modprobe ${module}`
      : 'Run the engine as root, with access to that device.';
    throw new EngineError(code, `${message}. ${advice}`);
  }
}
