import { EngineError } from '../config/errors.js';
import { createLogger, type Logger } from '../config/logger.js';
import type { ExportOptions } from '../config/schemas/export.js';
import type { ExportController, ExportDetails, ExportServer, Remote } from '../engine/exports/export.js';
import { exportTypes } from '../engine/exports/types.js';
import { Attachment } from './attachment.js';
import type { IoThreadHandle } from './iothread-handle.js';
import type { Ledger } from './monitoring/ledger.js';
import type { NbdServer } from './nbd-server.js';
import type { Node, Nodes } from './nodes.js';
import type { Objects } from './objects/registry.js';
import { orUndo, runAll, settleAll } from './steps.js';
import type { Threads } from './threads.js';

/** An entry of `query-block-exports`. */
export interface BlockExportInfo extends ExportDetails {
  id: string;
  type: ExportOptions['type'];
  'node-name': string;
  'shutting-down': boolean;
}

interface RunningExport {
  options: ExportOptions;
  attachment: Attachment;
  controller: ExportController;
  shuttingDown: boolean;
}

/** The running exports, and the threads that serve each. */
export class Exports {
  /** Set while it runs. */
  nbdServer: NbdServer | undefined;
  private readonly byId = new Map<string, RunningExport>();
  private nextServerId = 0;

  constructor(
    private readonly threads: Threads,
    private readonly nodes: Nodes,
    private readonly objects: Objects,
    private readonly ledger: Ledger,
    private readonly log: Logger,
    private readonly onDeleted: (id: string) => void,
  ) {}

  list(): BlockExportInfo[] {
    return [...this.byId.values()].map(({ options, attachment, controller, shuttingDown }) => ({
      id: options.id,
      type: options.type,
      'node-name': attachment.node.name,
      'shutting-down': shuttingDown,
      ...controller.describe(),
    }));
  }

  /** By export id. */
  attachments(): [string, Attachment][] {
    return [...this.byId].map(([id, { attachment }]) => [id, attachment]);
  }

  findNode(id: string): Node | undefined {
    return this.byId.get(id)?.attachment.node;
  }

  requireNbdServer(): NbdServer {
    if (this.nbdServer !== undefined) return this.nbdServer;
    throw new EngineError(
      'ENOTCONN',
      'The NBD server is not running. Start it with --nbd-server or nbd-server-start.',
    );
  }

  /** For `IoThreadService.callServer`. */
  newServerId(): number {
    return this.nextServerId++;
  }

  checkUnused(id: string): void {
    if ((this.byId.get(id)?.controller.countClients?.() ?? 0) === 0) return;
    throw new EngineError(
      'EBUSY',
      `Export "${id}" is still in use. To disconnect its clients, use mode=hard.`,
    );
  }

  /** Does what must come before any image is opened. */
  async prepare(options: Omit<ExportOptions, 'node-name'>): Promise<void> {
    const type = await exportTypes[options.type].controller();
    await type.prepare?.(options as never, this.logFor(options.id));
  }

  async add(options: ExportOptions): Promise<void> {
    const { id, writable, writethrough } = options;
    if (this.byId.has(id)) throw new EngineError('EEXIST', `There is already an export "${id}".`);
    const node = this.nodes.get(options['node-name']);
    if (node.settings.inactive === true && options['allow-inactive'] !== true) {
      const { activateFor } = await import('./graph/activation.js');
      return activateFor({ nodes: this.nodes, log: this.log }, node, () => this.add(options));
    }
    const type = await exportTypes[options.type].controller();
    const threads = await this.threadsFor(options);
    const attachment = await Attachment.create(
      `export "${id}"`,
      node,
      threads,
      { writable, writethrough },
      this.ledger,
    );
    attachment.allowsInactive = options['allow-inactive'] === true;
    const log = this.logFor(id);
    const controller = await orUndo(
      () =>
        type.start({
          options: options as never,
          log,
          node: { name: node.name, resizable: node.opened.resizable },
          useObject: (object, types) => this.objects.use(object, types, attachment),
          useBitmap: async (reference) => {
            const { name, bits } = (await import('./bitmaps/exported.js')).holdBitmap(
              this.nodes,
              attachment,
              reference,
            );
            return { name, memory: bits.memory };
          },
          nbdServer: () => this.requireNbdServer(),
          createServers: (setup) => this.createServers(options, attachment, setup),
        }),
      () => {
        this.release(attachment);
        return attachment.close();
      },
    );
    this.byId.set(id, { options, attachment, controller, shuttingDown: false });
    log.info({ type: options.type, node: node.name, ...controller.describe() }, 'The export is serving');
  }

  /** Whatever fails on the way, the export is gone afterwards. */
  async remove(id: string): Promise<void> {
    const running = this.byId.get(id);
    if (running === undefined) throw new EngineError('ENOENT', `There is no export "${id}".`);
    const { attachment, controller } = running;
    running.shuttingDown = true;
    const endHurry = attachment.node.hurry();
    await runAll([
      // With a thread gone, the writes that this sets off might never be answered.
      () => attachment.threads.every(({ isAlive }) => isAlive) && controller.collect?.(),
      () => attachment.close(),
      endHurry,
      () => controller.stop(),
      () => this.nodes.collect(attachment.node),
      () => {
        this.release(attachment);
        this.byId.delete(id);
        this.onDeleted(id);
      },
    ]);
  }

  /** Removes the export whose server has reported its end, unless it is already gone. */
  async removeEnded(backendId: number, reason: string): Promise<void> {
    const id = [...this.byId].find(([, { attachment }]) => attachment.backendId === backendId)?.[0];
    if (id === undefined) return;
    this.log.info({ export: id }, `The export ends because ${reason}`);
    await this.remove(id);
  }

  abandonAll(): void {
    for (const { controller } of this.byId.values()) controller.abandon();
    this.nbdServer?.abandon();
  }

  private release(attachment: Attachment): void {
    this.objects.release(attachment);
    for (const { users } of this.nodes.all.flatMap(({ bitmaps }) => bitmaps)) users.delete(attachment);
  }

  private async threadsFor({ iothread }: ExportOptions): Promise<IoThreadHandle[]> {
    if (iothread === undefined) return this.threads.pool();
    return [...new Set([iothread].flat())].map((id) => this.threads.get(id));
  }

  private async createServers<Server extends ExportServer>(
    { id: exportId, type }: ExportOptions,
    { backendId, threads }: Attachment,
    setup: unknown,
  ): Promise<Remote<Server>[]> {
    const serverId = this.newServerId();
    await orUndo(
      () =>
        settleAll(
          threads.map((thread) =>
            thread.call('createServer', { serverId, backendId, type, exportId, setup }),
          ),
        ),
      () => settleAll(threads.map((thread) => thread.call('callServer', serverId, 'close', []))),
    );
    return threads.map((thread) => ({
      call: (method, ...args) => thread.call('callServer', serverId, method, args) as never,
    }));
  }

  private logFor(id: string): Logger {
    return createLogger((level, fields, message) => {
      this.log[level]({ export: id, ...fields }, message);
    });
  }
}
