// What qemu-storage-daemon accepts and the engine does not. These lists only choose the wording of a refusal: a
// name that a schema knows is never looked up here.

const words = (text: string): string[] => text.trim().split(/\s+/);

/** Keys, by the `driver`, `type` or `qom-type` of the options that hold them. The top level is ''. */
const KEYS = new Map([
  ['file', words('pr-manager aio-max-batch drop-cache x-check-cache-dropped')],
  ['host_device', words('pr-manager aio-max-batch drop-cache x-check-cache-dropped')],
  [
    'qcow2',
    words('cache-clean-interval discard-no-unref overlap-check pass-discard-other pass-discard-snapshot'),
  ],
  ['copy-before-write', words('cbw-timeout')],
  ['blkdebug', words('take-child-perms unshare-child-perms')],
  ['http', words('proxy-username proxy-password-secret')],
  ['https', words('proxy-username proxy-password-secret')],
  ['rbd', words('encrypt')],
  ['nbd', words('x-dirty-bitmap')],
  ['unix', words('abstract tight')],
  ['inet', words('numeric to keep-alive mptcp')],
  ['tls-creds-x509', words('priority sanity-check loaded')],
  ['tls-creds-psk', words('priority loaded')],
  [
    'socket',
    words(
      'abstract keep-alive logappend logfile mux numeric reconnect-ms telnet tight tls-authz tls-creds tn3270 to websocket',
    ),
  ],
  ['stdio', words('logappend logfile mux signal')],
  ['iothread', words('aio-max-batch thread-pool-min thread-pool-max')],
]);

const DRIVERS = words(`
  blklogwrites blkreplay blkverify ftp ftps
  host_cdrom nfs null-aio nvme nvme-io_uring preallocate
  quorum replication virtio-blk-vfio-pci`);

const OBJECT_TYPES = words(`
  authz-pam main-loop pr-manager-helper secret_keyring
  tls-cipher-suites tls-creds-anon`);

const VALUES = new Map([
  ['driver', DRIVERS],
  ['format', DRIVERS],
  ['type', words('vsock')],
  ['transport', ['iser']],
  ['backend', words('memory mux parallel pipe pty serial udp')],
  ['mode', ['readline']],
  ['qom-type', OBJECT_TYPES],
]);

export function isUnsupportedKey(owner: string, key: string): boolean {
  return KEYS.get(owner)?.includes(key) ?? false;
}

export function isUnsupportedValue(key: string, value: string): boolean {
  return VALUES.get(key)?.includes(value) ?? false;
}
