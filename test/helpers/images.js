import { closeSync, openSync, readFileSync, writeSync } from 'node:fs';
import { CLI } from './engine.js';
import { attempt, run } from './process.js';
import { scratch } from './scratch.js';

const words = (line) => (Array.isArray(line) ? line : line.split(' '));

/** A scratch folder in which `engine img` and QEMU's tools run. A command line is split at its spaces. */
export function imageFolder(t) {
  const files = scratch(t);
  const options = { cwd: files.folder };
  return {
    ...files,
    img: (line) => run(process.execPath, [CLI, 'img', ...words(line)], options),
    tryImg: (line) => attempt(process.execPath, [CLI, 'img', ...words(line)], options),
    qemu: (line) => run('qemu-img', words(line), options),
    tryQemu: (line) => attempt('qemu-img', words(line), options),
    io: (name, ...commands) => run('qemu-io', [...commands.flatMap((text) => ['-c', text]), name], options),
    read: (name) => readFileSync(files.path(name)),
    patch(name, offset, bytes) {
      const fd = openSync(files.path(name), 'r+');
      writeSync(fd, Buffer.from(bytes), 0, bytes.length, offset);
      closeSync(fd);
    },
  };
}

/** An `ImageFile` in memory. `log` records its writes, and a flush as `undefined`. */
export function memoryFile(contents) {
  const file = {
    name: 'memory',
    bytes: Buffer.from(contents),
    log: [],
    get size() {
      return file.bytes.length;
    },
    read: async (offset, length) => Buffer.concat([file.bytes.subarray(offset, offset + length)], length),
    async write(offset, bytes) {
      if (offset + bytes.length > file.size) file.bytes = Buffer.concat([file.bytes], offset + bytes.length);
      file.bytes.set(bytes, offset);
      file.log.push({ offset, bytes: Buffer.from(bytes) });
    },
    flush: async () => void file.log.push(undefined),
  };
  return file;
}
