import { setTimeout } from 'node:timers/promises';
import type { OptionsOf } from '../../config/schemas/blockdev.js';
import type { Driver, DriverDefinition } from '../block/driver.js';
import { createSize, setSize, type SharedSize } from '../block/size.js';

const DEFAULT_BYTES = 2 ** 30;
const DONE = Promise.resolve();

function createDriver(options: OptionsOf<'null-co'>, size: SharedSize): Driver {
  const latencyMs = Math.ceil((options['latency-ns'] ?? 0) / 1e6);
  const delay = (): Promise<void> => (latencyMs === 0 ? DONE : setTimeout(latencyMs));
  const zero = options['read-zeroes'] ?? false;
  return {
    size,
    read(_offset, buffer) {
      // Even without read-zeroes: the buffer may still hold another disk's data.
      buffer.zero();
      return delay();
    },
    write: delay,
    writeZeroes: () => delay().then(() => true),
    flush: delay,
    blockStatus: (_offset, length) => Promise.resolve({ length, data: !zero, zero }),
    truncate(bytes) {
      setSize(size, bytes);
      return DONE;
    },
    allocatedBytes: () => Promise.resolve(0),
  };
}

/** A disk that reads as zeroes and forgets what is written: the ceiling for benchmarks. */
export const nullCo: DriverDefinition<OptionsOf<'null-co'>, SharedSize> = {
  open({ options }) {
    const size = createSize(options.size ?? DEFAULT_BYTES);
    return Promise.resolve({ driver: createDriver(options, size), shared: size });
  },
  attach: ({ options }, size) => createDriver(options, size),
};
