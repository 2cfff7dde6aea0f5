import { EngineError } from '../../config/errors.js';
import type { ChardevOptions, MonitorOptions } from '../../config/schemas/chardev.js';
import { settleAll } from '../../engine/concurrency.js';
import type { Supervisor } from '../supervisor.js';
import type { Chardev } from './chardev.js';

interface Entry {
  chardev: Chardev;
  hasMonitor: boolean;
}

/** The chardevs, and the monitors on them. The code of both is loaded on first use. */
export class Chardevs {
  private readonly byId = new Map<string, Entry>();

  constructor(private readonly supervisor: Supervisor) {}

  list(): { label: string; filename: string; 'frontend-open': boolean }[] {
    return [...this.byId].map(([label, { chardev, hasMonitor }]) => ({
      'frontend-open': hasMonitor,
      filename: chardev.filename,
      label,
    }));
  }

  get(id: string): Chardev {
    const entry = this.byId.get(id);
    if (entry === undefined) throw new EngineError('ENOENT', `There is no chardev "${id}".`);
    return entry.chardev;
  }

  async add(options: ChardevOptions): Promise<void> {
    const { id } = options;
    if (this.byId.has(id)) throw new EngineError('EEXIST', `There is already a chardev "${id}".`);
    this.byId.set(id, { chardev: await this.open(options), hasMonitor: false });
  }

  async change(options: ChardevOptions): Promise<void> {
    const old = this.getUnused(options.id);
    this.byId.set(options.id, { chardev: await this.open(options), hasMonitor: false });
    await old.close();
  }

  async remove(id: string): Promise<void> {
    const chardev = this.getUnused(id);
    this.byId.delete(id);
    await chardev.close();
  }

  addMonitor({ chardev: id, pretty = false }: MonitorOptions): void {
    const { supervisor } = this;
    const chardev = this.getUnused(id);
    this.byId.set(id, { chardev, hasMonitor: true });
    chardev.attach(async (connection) => {
      try {
        const { Session } = await import('../monitor/session.js');
        await new Session(supervisor, connection, pretty).run();
      } catch (error) {
        supervisor.log.error({ chardev: id }, EngineError.from(error, 'A monitor failed').message);
      }
    });
  }

  async closeAll(): Promise<void> {
    const entries = [...this.byId.values()];
    this.byId.clear();
    await settleAll(entries.map(({ chardev }) => chardev.close()));
  }

  abandonAll(): void {
    for (const { chardev } of this.byId.values()) chardev.abandon?.();
  }

  private getUnused(id: string): Chardev {
    if (this.byId.get(id)?.hasMonitor)
      throw new EngineError('EBUSY', `Chardev "${id}" is in use by a monitor.`);
    return this.get(id);
  }

  private async open(options: ChardevOptions): Promise<Chardev> {
    try {
      return await this.openBackend(options);
    } catch (error) {
      throw EngineError.from(error, `Chardev "${options.id}"`);
    }
  }

  private async openBackend(options: ChardevOptions): Promise<Chardev> {
    if (options.backend === 'socket') {
      const { log, stopping } = this.supervisor;
      return (await import('./socket.js')).openSocketChardev(options, log, stopping);
    }
    if (options.backend === 'ringbuf') return new (await import('./ring.js')).RingChardev(options.size);
    const { openFileChardev, sink, StreamChardev } = await import('./streams.js');
    if (options.backend === 'file') return openFileChardev(options);
    if (options.backend === 'null')
      return new StreamChardev(
        'null',
        sink(() => undefined),
      );
    if (this.list().some(({ filename }) => filename === 'stdio')) {
      throw new EngineError('EBUSY', 'another chardev already has stdio.');
    }
    return new StreamChardev('stdio', process.stdout, process.stdin);
  }
}
