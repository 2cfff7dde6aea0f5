import { EngineError } from '../config/errors.js';
import { createLogger, type Logger } from '../config/logger.js';
import type { ExportOptions } from '../config/schemas/export.js';
import type { ExportController, ExportDetails, ExportServer, Remote } from '../engine/exports/export.js';
import { exportTypes } from '../engine/exports/types.js';
import { Attachment } from './attachment.js';
import { beginBypass, endBypass } from './bypass.js';
import type { IoThreadHandle } from './iothread-handle.js';
import type { ServerSpec } from './iothread/service.js';
import type { Ledger } from './monitoring/ledger.js';
import type { NbdServer } from './nbd-server.js';
import type { Node } from './node.js';
import type { Nodes } from './nodes.js';
import type { Objects } from './objects/registry.js';
import { settleAll } from '../engine/concurrency.js';
import { orUndo, runAll } from './steps.js';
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
  servers: { spec?: ServerSpec };
  /** The threads whose servers have died, and are not yet back at work. */
  lost: Set<IoThreadHandle>;
  /** Why it could not resume. */
  failure?: EngineError;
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

  idOf(attachment: Attachment): string | undefined {
    return this.attachments().find(([, other]) => other === attachment)?.[0];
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
      { writable, writethrough, savesChanges: type.savesChanges?.(options as never) },
      this.ledger,
    );
    attachment.allowsInactive = options['allow-inactive'] === true;
    const log = this.logFor(id);
    const servers: RunningExport['servers'] = {};
    const controller = await orUndo(
      () =>
        type.start({
          options: options as never,
          log,
          node: { name: node.name, resizable: node.opened.resizable },
          homePosition: Math.max(0, threads.indexOf(node.home)),
          useObject: (object, types) => this.objects.use(object, types, attachment),
          useBitmap: async (reference) => {
            const { name, bits } = (await import('./bitmaps/exported.js')).holdBitmap(
              this.nodes,
              attachment,
              reference,
            );
            return { name, memory: bits.memory };
          },
          bypassNode: () => beginBypass(attachment.node, attachment, writable),
          holdSize: attachment.holdSize,
          nbdServer: () => this.requireNbdServer(),
          createServers: (setup) => {
            const { backendId } = attachment;
            servers.spec = {
              serverId: this.newServerId(),
              backendId,
              type: options.type,
              exportId: id,
              setup,
            };
            return createServers(threads, servers.spec);
          },
        }),
      () => {
        this.release(attachment);
        return attachment.close();
      },
    );
    const running = {
      options,
      attachment,
      controller,
      shuttingDown: false,
      servers,
      lost: new Set<IoThreadHandle>(),
    };
    this.byId.set(id, running);
    for (const thread of threads) if (!thread.isAlive) noteLoss(running, thread);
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
      () => collect(running),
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

  /** The thread has just died. */
  suspend(thread: IoThreadHandle): void {
    this.nbdServer?.suspend(thread);
    for (const running of this.byId.values()) {
      if (running.attachment.threads.includes(thread)) noteLoss(running, thread);
    }
  }

  /** Gives the export a new server for each that it lost. Its backends must be open again. */
  async resume(id: string): Promise<void> {
    const running = this.byId.get(id)!;
    const { options, attachment, controller, servers, lost } = running;
    for (const thread of [...lost]) {
      if (controller.resume === undefined) {
        throw new EngineError('ENOTSUP', `an export of type ${options.type} cannot`);
      }
      await thread.call('createServer', servers.spec!);
      // Before it resumes, so that another death meanwhile is not forgotten.
      lost.delete(thread);
      await controller.resume(attachment.threads.indexOf(thread)).catch((error: unknown) => {
        if (!lost.has(thread)) running.failure = EngineError.from(error);
      });
    }
    if (running.failure !== undefined) throw running.failure;
  }

  abandonAll(): void {
    for (const { controller } of this.byId.values()) controller.abandon();
    this.nbdServer?.abandon();
  }

  private release(attachment: Attachment): void {
    this.objects.release(attachment);
    endBypass(this.nodes.all, attachment);
    for (const { users } of this.nodes.all.flatMap(({ bitmaps }) => bitmaps)) users.delete(attachment);
  }

  private async threadsFor({ iothread }: ExportOptions): Promise<IoThreadHandle[]> {
    if (iothread === undefined) return this.threads.pool();
    return [...new Set([iothread].flat())].map((id) => this.threads.get(id));
  }

  private logFor(id: string): Logger {
    return createLogger((level, fields, message) => {
      this.log[level]({ export: id, ...fields }, message);
    });
  }
}

async function createServers<Server extends ExportServer>(
  threads: IoThreadHandle[],
  spec: ServerSpec,
): Promise<Remote<Server>[]> {
  const { serverId } = spec;
  await orUndo(
    () => settleAll(threads.map((thread) => thread.call('createServer', spec))),
    () => settleAll(threads.map((thread) => thread.call('callServer', serverId, 'close', []))),
  );
  return threads.map((thread) => ({
    call: (method, ...args) => thread.call('callServer', serverId, method, args) as never,
  }));
}

function noteLoss({ attachment, controller, lost }: RunningExport, thread: IoThreadHandle): void {
  lost.add(thread);
  controller.suspend?.(attachment.threads.indexOf(thread));
}

/** Once a thread that the export needs has died, the writes that this sets off are not answered. */
async function collect({ attachment, controller, lost }: RunningExport): Promise<void> {
  if (lost.size > 0 || attachment.isSuspended || !attachment.threads.every(({ isAlive }) => isAlive)) return;
  await Promise.race([controller.collect?.(), attachment.interruption()]);
}
