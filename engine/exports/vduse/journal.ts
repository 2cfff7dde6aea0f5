import { closeSync, constants, mkdirSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { EngineError, hasCode } from '../../../config/errors.js';
import { Mapping } from '../../aio/mapping.js';
import { inflightBytes } from '../vhost-user/inflight.js';

/** The settings are text, padded with zeroes. One in-flight log for each queue follows the head. */
const Head = { hasDriver: 0, settings: 8, bytes: 256 } as const;

/** What cannot change for as long as a device exists. */
export interface DeviceSettings {
  queueCount: number;
  queueSize: number;
  blockBytes: number;
  writable: boolean;
}

function describe({ queueCount, queueSize, blockBytes, writable }: DeviceSettings): string {
  return `num-queues=${queueCount},queue-size=${queueSize},logical-block-size=${blockBytes},writable=${writable ? 'on' : 'off'}`;
}

function folder(): string {
  const base = process.geteuid?.() === 0 ? undefined : process.env.XDG_RUNTIME_DIR;
  return join(base ?? '/run', 'block-engine', 'vduse');
}

/** What the next daemon needs to take a device over. Like the device, it outlives the process and not the boot. */
export class Journal {
  readonly mapping: Mapping;
  readonly queueBytes: number;

  private constructor(name: string, settings: DeviceSettings) {
    this.queueBytes = inflightBytes(settings.queueSize);
    const fd = openSync(join(folder(), name), constants.O_RDWR | constants.O_NOFOLLOW);
    try {
      this.mapping = Mapping.open(fd, 0, this.offsetOf(settings.queueCount));
    } finally {
      closeSync(fd);
    }
  }

  static create(name: string, settings: DeviceSettings): Journal {
    const contents = Buffer.alloc(Head.bytes + settings.queueCount * inflightBytes(settings.queueSize));
    contents.write(describe(settings), Head.settings);
    try {
      mkdirSync(folder(), { recursive: true, mode: 0o700 });
      Journal.remove(name);
      writeFileSync(join(folder(), name), contents, { flag: 'wx', mode: 0o600 });
      return new Journal(name, settings);
    } catch (error) {
      throw EngineError.from(error, `Cannot keep the state of VDUSE device "${name}" in ${folder()}`);
    }
  }

  /** Throws unless an engine made the device, with the same settings. */
  static reopen(name: string, settings: DeviceSettings): Journal {
    const subject = `VDUSE device "${name}" is still on the vDPA bus`;
    let head;
    try {
      head = readFileSync(join(folder(), name)).toString('latin1', Head.settings, Head.bytes);
    } catch (error) {
      if (!hasCode(error, 'ENOENT'))
        throw EngineError.from(error, `${subject}, and its state cannot be read`);
      const advice = 'Choose another name, or run "vdpa dev del" while its own server runs.';
      throw new EngineError('EEXIST', `${subject}, and ${folder()} has no record of it. ${advice}`);
    }
    const recorded = head.split('\0', 1)[0]!;
    if (recorded === describe(settings)) return new Journal(name, settings);
    throw new EngineError('EEXIST', `${subject}. To take it over, export with ${recorded}.`);
  }

  static remove(name: string): void {
    rmSync(join(folder(), name), { force: true });
  }

  /** Whether a driver has started the device and not reset it since. The kernel does not say. */
  get hasDriver(): boolean {
    return this.mapping.slice(0, Head.bytes).getU32(Head.hasDriver) !== 0;
  }

  offsetOf(queue: number): number {
    return Head.bytes + queue * this.queueBytes;
  }

  /** A new driver has nothing in flight. */
  beginDriver(): void {
    this.mapping.slice(Head.bytes, this.mapping.length - Head.bytes).zero();
    this.mapping.slice(0, Head.bytes).setU32(Head.hasDriver, 1);
  }

  endDriver(): void {
    this.mapping.slice(0, Head.bytes).setU32(Head.hasDriver, 0);
  }
}
