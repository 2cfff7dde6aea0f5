import { readFileSync } from 'node:fs';

export function vhostExport(path, options = {}) {
  const addr = { type: 'unix', path };
  return { type: 'vhost-user-blk', id: 'vhost', 'node-name': 'disk', addr, writable: true, ...options };
}

export function qcow2Node(filename, options = {}) {
  return { 'node-name': 'disk', driver: 'qcow2', file: { driver: 'file', filename }, ...options };
}

/** How many mappings of shared memory a process has. A front end with one region and a running queue makes two. */
export function guestMappings(pid = 'self') {
  return readFileSync(`/proc/${pid}/maps`, 'utf8').split('memfd:block-engine').length - 1;
}
