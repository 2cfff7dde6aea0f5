// A vhost-user server of one disk of zeroes, whose answers a test may spoil.
import { closeSync, ftruncateSync } from 'node:fs';
import { Mapping } from '../../../../dist/engine/aio/mapping.js';
import { Watcher } from '../../../../dist/engine/aio/watcher.js';
import { Channel, sendMessage } from '../../../../dist/engine/virtio/channel.js';
import { Available, Config, Descriptor, Feature, Used } from '../../../../dist/engine/virtio/layout.js';
import * as protocol from '../../../../dist/engine/virtio/vhost-user.js';
import { native } from '../../../../dist/native/index.js';
import { Family, sockets } from '../../../../dist/native/socket.js';

const { ConfigAccess, HeaderFlag, MemoryTable, Region, Request, RingAddresses } = protocol;
const FEATURES = Feature.version1 | Feature.flush | Feature.blockSize | protocol.FEATURE_PROTOCOL;

const bits = (value) => Buffer.from(BigUint64Array.of(value).buffer);

/**
 * `server.spoil(answer, connection)` may change an answer's `head`, `length`, `status` and `count`, or return false to
 * send none. `server.spoilReply(request, payload)` returns the payload of a reply, or nothing to send none.
 * `server.types` gathers the types of the requests.
 */
export function startFaultyServer(t, path) {
  const server = { spoil: () => true, spoilReply: (_request, payload) => payload, types: [] };
  const fd = sockets.socketOpen(Family.unix);
  sockets.socketListen(fd, Family.unix, path, 0, 4);
  const watcher = new Watcher(fd, () => {
    const accepted = sockets.socketAccept(fd);
    if (accepted >= 0) void new Connection(server, new Channel(accepted)).serve();
  });
  t.teardown(() => (watcher.close(), closeSync(fd)));
  return server;
}

class Connection {
  taken = 0;
  answered = 0;
  fds = [];

  constructor(server, channel) {
    Object.assign(this, { server, channel });
  }

  async serve() {
    for (let message; (message = await this.channel.receive());) {
      const payload = this.handle(message);
      const reply = payload && this.server.spoilReply(message.request, payload);
      if (reply) sendMessage(this.channel.fd, message.request, HeaderFlag.reply, reply);
    }
    this.kicks?.close();
    this.mapping?.unmap();
    for (const fd of this.fds) closeSync(fd);
    this.channel.close();
  }

  hangUp() {
    this.channel.end();
  }

  cutMemory() {
    ftruncateSync(this.memoryFd, 0);
    native.signalEventFd(this.callFd);
  }

  handle(message) {
    this.fds.push(...message.fds);
    const { request, payload } = message;
    if (request === Request.getFeatures) return bits(FEATURES);
    if (request === Request.getProtocolFeatures) return bits(protocol.ProtocolFeature.config);
    if (request === Request.getConfig) {
      payload.writeUInt32LE(2048, ConfigAccess.data + Config.capacity);
      return payload;
    }
    if (request === Request.setMemoryTable) {
      this.memoryFd = message.fd();
      this.base = message.u64(MemoryTable.regions + Region.guestAddress);
      this.mapping = Mapping.open(this.memoryFd, 0, message.u64(MemoryTable.regions + Region.size));
    }
    if (request === Request.setRingSize) this.size = message.u32(protocol.RingState.value);
    if (request === Request.setRingAddresses) {
      for (const part of ['descriptors', 'available', 'used'])
        this[part] = this.mapping.slice(message.u64(RingAddresses[part]) - this.base, 4096);
    }
    if (request === Request.setRingCall) this.callFd = message.fd();
    if (request === Request.setRingKick)
      this.kicks = new Watcher(message.fd(), () => this.onKick(message.fd()));
  }

  onKick(fd) {
    native.clearEventFd(fd);
    for (const end = this.available.getU16(Available.index); this.taken < end; this.taken++)
      this.answer(this.available.getU16(Available.entries + (this.taken % this.size) * Available.entryBytes));
  }

  answer(head) {
    const parts = [];
    for (let index = head, flags = 1; flags & 1;) {
      const entry = this.descriptors.slice(index * Descriptor.bytes);
      parts.push(
        this.mapping.slice(entry.getU64(Descriptor.address) - this.base, entry.getU32(Descriptor.length)),
      );
      [index, flags] = [entry.getU16(Descriptor.next), entry.getU16(Descriptor.flags)];
    }
    const type = parts[0].getU32(0);
    this.server.types.push(type);
    const answer = { head, length: type === 0 ? parts[1].length + 1 : 1, status: 0, count: 1 };
    if (this.server.spoil(answer, this) === false) return;
    if (answer.status !== undefined) parts.at(-1).setU8(0, answer.status);
    const entry = Used.entries + (this.answered % this.size) * Used.entryBytes;
    this.used.setU32(entry, answer.head);
    this.used.setU32(entry + 4, answer.length);
    this.used.setU16(Used.index, (this.answered += answer.count));
    native.signalEventFd(this.callFd);
  }
}
