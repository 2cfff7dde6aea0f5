import { readlinkSync } from 'node:fs';
import { basename } from 'node:path';
import { EngineError } from '../../config/errors.js';
import type { ExportOptions } from '../../config/schemas/export.js';
import { IoBuffer } from '../../engine/aio/buffer.js';
import { AioContext } from '../../engine/aio/context.js';
import type { PollSettings } from '../../engine/aio/poll-budget.js';
import { Backend, type BackendOptions } from '../../engine/block/backend.js';
import type { BitmapMemory } from '../../engine/block/bitmaps/dirty-bits.js';
import type { Access } from '../../engine/block/driver.js';
import { checkSizeHolds } from '../../engine/block/size-hold.js';
import { type NodeSpec, NodeTable, type OpenedNode } from '../../engine/block/node-table.js';
import { deaths, repairSharedMemory } from '../../engine/block/repair.js';
import type { ExportServer } from '../../engine/exports/export.js';
import type { FrontSetup } from '../../engine/exports/nbd/newcomer.js';
import { exportTypes } from '../../engine/exports/types.js';
import { tracer } from '../../engine/monitoring/trace.js';
import type { HomeCall, Thread, ThreadPort, Values } from '../../engine/thread.js';
import { Doorbells, SUPERVISOR_INDEX } from '../doorbells.js';
import { Mailbox } from '../mailbox.js';
import { DiskCall, type PeerSetup, type ThreadSetup } from '../messages.js';
import { Meeting } from '../recovery/meeting.js';
import { spillBufferAt } from '../spill-pool.js';
import { CODEC_WORK, CpuPool, KEY_WORK } from './cpu-pool.js';
import { Answerers } from './answerers.js';
import { createThreadLogger, notify } from './notices.js';
import { PeerLink } from './peer-link.js';
import { Peers } from './peers.js';
import { SpillBorrower } from './spill-borrower.js';

export interface ServerSpec {
  serverId: number;
  backendId: number;
  type: ExportOptions['type'];
  exportId: string;
  setup: unknown;
}

/** An IOThread's state. Its public methods are the control calls that the supervisor makes. */
export class IoThreadService {
  private readonly thread: Thread;
  private readonly doorbells: Doorbells;
  private readonly peers = new Peers();
  private readonly answerers: Answerers;
  private readonly spillMemory: IoBuffer;
  private readonly nodes: NodeTable;
  private readonly backends = new Map<number, Backend>();
  private readonly servers = new Map<number, ExportServer>();

  constructor(setup: ThreadSetup) {
    deaths.count = setup.deathCount;
    this.answerers = new Answerers(setup.deathCount);
    const doorbells = (this.doorbells = new Doorbells(setup.doorbells));
    const aio = new AioContext(doorbells.at(setup.index), setup.polling);
    const supervisor = new Mailbox(aio.loop, setup.mailbox, doorbells.at(SUPERVISOR_INDEX), (call, args) =>
      this.serveDisk(call, args).then(() => []),
    );
    this.spillMemory = IoBuffer.fromRecord(setup.spillMemory);
    const [cpuPool, keyPool] = [new CpuPool(CODEC_WORK), new CpuPool(KEY_WORK)];
    const port: ThreadPort = {
      index: setup.index,
      compute: (task) => cpuPool.run(task),
      computeKey: (task) => keyPool.run(task),
      callHome: (home, call) => (home === setup.index ? this.servePeer(call) : this.peers.call(home, call)),
      answerCalls: (handler) => this.answerers.add(handler),
      stopAnswering: (address) => {
        this.answerers.remove(address);
      },
      spill: new SpillBorrower(supervisor, this.spillMemory),
      emit: (name, data): void => {
        notify({ kind: 'event', name, data });
      },
      wakeAll: (): void => {
        doorbells.ringIoThreads();
      },
    };
    tracer.connect(setup.traceMemory, (records) => {
      notify({ kind: 'trace', thread: setup.name, records });
    });
    this.thread = { aio, port, log: createThreadLogger() };
    this.nodes = new NodeTable(this.thread);
  }

  connectPeer(setup: PeerSetup): void {
    const { index } = setup;
    this.peers.connect(
      index,
      new PeerLink(this.thread.aio.loop, setup, this.doorbells.at(index), (call) => this.servePeer(call)),
    );
  }

  /** Another thread has died. Every survivor gets this call, and blocks until all have it. */
  survive(deadIndex: number, backendIds: number[], meetingMemory: SharedArrayBuffer): void {
    const { aio, port } = this.thread;
    // First, so that no request is answered by what the rest of this sets off.
    for (const id of backendIds) void this.backends.get(id)?.suspend();
    const meeting = new Meeting(meetingMemory);
    repairSharedMemory(deadIndex, () => {
      meeting.attend(port.index);
    });
    this.peers.bury(deadIndex);
    aio.loop.doorbell.ring();
    // It may have died between taking on a wake-up and delivering it.
    aio.loop.wake();
  }

  awaitOrphanedCalls(nodeIds: number[]): Promise<void> {
    return this.peers.awaitOrphanedCalls(nodeIds);
  }

  /** For `x-kill-iothread`. */
  die(how: 'throw' | 'exit'): void {
    setImmediate(() => {
      if (how === 'exit') process.exit(1);
      throw new Error('x-kill-iothread threw this');
    });
  }

  /** The kernel's id for this thread. */
  threadId(): number {
    return Number(basename(readlinkSync('/proc/thread-self')));
  }

  setPolling(settings: PollSettings): void {
    const { budget } = this.thread.aio.loop;
    budget.settings = settings;
    budget.currentMs = 0;
  }

  openNode(spec: NodeSpec, previous?: OpenedNode): Promise<OpenedNode> {
    return this.nodes.open(spec, previous);
  }

  attachNode(spec: NodeSpec, opened: OpenedNode): Promise<void> {
    return this.nodes.attach(spec, opened);
  }

  setNodeAccess(nodeId: number, access: Access): void {
    this.nodes.get(nodeId).driver.setAccess?.(access);
  }

  setNodeBitmaps(nodeId: number, memories: BitmapMemory[]): Promise<void> {
    return this.nodes.setBitmaps(nodeId, memories);
  }

  async editImage(nodeId: number, method: string, args: unknown[]): Promise<unknown> {
    return invoke(await this.nodes.get(nodeId).driver.editing!.editor(), method, args);
  }

  flushNode(nodeId: number): Promise<void> {
    return this.nodes.get(nodeId).flush();
  }

  measureNode(nodeId: number): Promise<number> {
    return this.nodes.get(nodeId).allocatedBytes();
  }

  truncateNode(nodeId: number, size: number): Promise<void> {
    const node = this.nodes.get(nodeId);
    checkSizeHolds(node, size);
    return node.truncate(size);
  }

  async runImageTask(method: string, args: unknown[]): Promise<unknown> {
    const { ImageTasks } = await import('./image-tasks.js');
    return invoke(new ImageTasks(this.thread, this.nodes), method, args);
  }

  async runJobTask(method: string, args: unknown[]): Promise<unknown> {
    const { JobTasks } = await import('./job-tasks.js');
    return invoke(new JobTasks(this.thread, this.nodes, (id) => this.backend(id)), method, args);
  }

  async closeNode(nodeId: number): Promise<void> {
    await this.peers.awaitOrphanedCalls([nodeId]);
    await this.nodes.close(nodeId);
  }

  openBackend(backendId: number, nodeId: number, options: BackendOptions): void {
    this.backends.set(backendId, new Backend(this.nodes.get(nodeId), options));
  }

  drainBackend(backendId: number): Promise<void> {
    return this.backend(backendId).drain();
  }

  /** Only inside a drain. */
  moveBackend(backendId: number, nodeId: number): void {
    this.backend(backendId).node = this.nodes.get(nodeId);
  }

  resumeBackend(backendId: number): void {
    this.backend(backendId).resume();
  }

  async suspendBackend(backendId: number): Promise<void> {
    await this.backends.get(backendId)?.suspend();
  }

  /** On a thread that was restarted, it opens the backend. */
  reinstateBackend(backendId: number, nodeId: number, options: BackendOptions): void {
    const backend = this.backends.get(backendId);
    if (backend === undefined) this.openBackend(backendId, nodeId, options);
    else backend.reinstate(this.nodes.get(nodeId));
  }

  async closeBackend(backendId: number): Promise<void> {
    await this.backends.get(backendId)?.close();
    this.backends.delete(backendId);
    // The thread may be stopped next.
    tracer.flush();
  }

  async createServer({ serverId, backendId, type, exportId, setup }: ServerSpec): Promise<void> {
    const create = await exportTypes[type].server();
    const context = {
      thread: this.thread,
      backend: this.backend(backendId),
      log: createThreadLogger({ export: exportId }),
      end: (reason: string): void => {
        notify({ kind: 'export-ended', backendId, reason });
      },
    };
    this.servers.set(serverId, create(context, setup as never));
  }

  /** The front is then reached with `callServer`. */
  async createNbdFront(serverId: number, setup: FrontSetup): Promise<void> {
    const { Front } = await import('../../engine/exports/nbd/front.js');
    this.servers.set(serverId, new Front(this.thread, setup));
  }

  callServer(serverId: number, method: string, args: unknown[]): unknown {
    const server = this.servers.get(serverId);
    if (server === undefined) throw new EngineError('ENOTCONN', 'The export has stopped.');
    if (method === 'close') this.servers.delete(serverId);
    return invoke(server, method, args);
  }

  private servePeer(call: HomeCall): Promise<Values> {
    return call.nodeId < 0 ? this.answerers.serve(call) : this.nodes.serve(call);
  }

  private backend(backendId: number): Backend {
    const backend = this.backends.get(backendId);
    if (backend === undefined) throw new EngineError('ENOTCONN', 'The node is no longer served here.');
    return backend;
  }

  private serveDisk(call: number, [backendId = 0, offset = 0, length = 0, extra = 0]: Values): Promise<void> {
    const backend = this.backend(backendId);
    switch (call) {
      case DiskCall.read:
        return backend.read(offset, spillBufferAt(this.spillMemory, extra).slice(0, length));
      case DiskCall.write:
        return backend.write(offset, spillBufferAt(this.spillMemory, extra).slice(0, length));
      case DiskCall.writeZeroes:
        return backend.writeZeroes(offset, length, { mayUnmap: extra === 1 });
      case DiskCall.discard:
        return backend.discard(offset, length);
      case DiskCall.flush:
        return backend.flush();
      default:
        throw new Error(`Unknown disk call ${call}`);
    }
  }
}

/** Calls a method by name. `Remote` has checked the name and the arguments on the calling side. */
export function invoke(target: object, method: string, args: unknown[]): unknown {
  return (target as Record<string, (...args: unknown[]) => unknown>)[method]!(...args);
}
