// What is said to both daemons. A step is a command with its arguments, or bytes to send as they are.
const file = (filename, options) => ({ driver: 'file', filename, ...options });
const raw = (options) => ({ driver: 'raw', 'node-name': 'disk', file: 'file', ...options });
const top = (options) => ({ driver: 'qcow2', 'node-name': 'top', file: file('top.qcow2', { 'node-name': 'top-file' }), ...options });
const fuse = (options) => ({ type: 'fuse', id: 'fuse', 'node-name': 'disk', mountpoint: 'mount', ...options });
const secret = (id, options) => ['object-add', { 'qom-type': 'secret', id, ...options }];
const chardev = (id, type, data = {}) => ['chardev-add', { id, backend: { type, data } }];
const unix = (path) => ({ type: 'unix', data: { path } });
const reopen = (...options) => ['blockdev-reopen', { options }];

const HELLO = ['qmp_capabilities'];
const NODES = ['query-named-block-nodes'];
const EXPORTS = ['query-block-exports'];
const DISK = [
  ['blockdev-add', file('disk.img', { 'node-name': 'file' })],
  ['blockdev-add', raw()],
];
const KEY = Buffer.alloc(32, 'k').toString('base64');

export const dialogues = {
  negotiation: [
    ['query-block'],
    ['no-such-command'],
    '{"exec-oob": "qmp_capabilities"}',
    ['qmp_capabilities', { enable: ['telepathy'] }],
    ['qmp_capabilities', { extra: 1 }],
    ['qmp_capabilities', { enable: ['oob'] }],
    HELLO,
    '{"exec-oob": "query-block", "id": 1}',
    '{"exec-oob": "no-such-command", "id": 2}',
    '{"execute": "query-block", "exec-oob": "query-block", "id": 3}',
  ],

  'envelopes and ids': [
    HELLO,
    ...['1', '-1', '1.5', '"text"', 'null', 'true', '[1, {"a": []}]', '"\\u00e9é😀\\n\\/"', '{"__proto__": 1}'].map(
      (id) => `{"execute": "query-block", "id": ${id}}`,
    ),
    ...['[]', '7', '"quit"', 'null', '{}', '{"id": 1}', '{"execute": 1, "id": 2}', '{"execute": null}'],
    '{"execute": "query-block", "arguments": [], "id": 3}',
    '{"execute": "query-block", "arguments": null}',
    '{"execute": "query-block", "extra": 1, "id": 4}',
    '{"exec-oob": "query-block", "id": 5}',
    ...['constructor', '__proto__', ''].map((name) => [name]),
    ['query-block', { extra: 1 }],
  ],

  'JSON, good and bad': [
    HELLO,
    `{'execute': 'query-block', 'id': 'it\\'s "quoted"'}`,
    '{"execute":"query-block","id":1}{"execute":"query-block","id":2}',
    '{\n\t"execute"\r\n:\n"query-block"\n}',
    ...['}', ']', ',', ':', '{]', '{"a"}', '{"a":}', '{"a":1,}', '[1,]', '{1:2}', '{"a":1 "b":2}', 'tru', '{"a":nul}'],
    ...['{"execute":"a","execute":"b"}', '{"execute": @ "x"}', '@@@', '{"execute": "unfinished\n', '{"id":"\\ud800"}'],
    Buffer.from('{"execute": "query-bl\xff{"execute": "query-block", "id": 3}', 'latin1'),
    Buffer.from('{"execute": "query-block", "id": "\xc3"}', 'latin1'),
    '{"execute": [[[\x01{"execute": "query-block", "id": 4}',
  ],

  nodes: [
    HELLO,
    ...DISK,
    ['blockdev-add', top()],
    NODES,
    ['query-named-block-nodes', { flat: true }],
    ['query-block'],
    ['blockdev-add', raw()],
    ['blockdev-add', file('disk.img')],
    ['blockdev-add', file('missing.img', { 'node-name': 'a' })],
    ['blockdev-add', file('disk.img', { 'node-name': '1a' })],
    ['blockdev-add', file('disk.img', { 'node-name': 'a', 'read-only': 'on' })],
    ['blockdev-add', file('disk.img', { 'node-name': 'a', 'cache.direct': true })],
    ['blockdev-add', { driver: 'nothing', 'node-name': 'a' }],
    ['blockdev-add', { driver: 'qcow2', 'node-name': 'a', file: file('disk.img', { 'node-name': 'b' }) }],
    ['blockdev-add', raw({ 'node-name': 'a', file: 'missing' })],
    ...['file', 'top-file', 'missing', 7].map((name) => ['blockdev-del', { 'node-name': name }]),
    ...[2 << 20, -1, '1M', 0.5].map((size) => ['block_resize', { 'node-name': 'disk', size }]),
    ['block_resize', { 'node-name': 'top', size: 8 << 20 }],
    ['block_resize', { 'node-name': 'top-file', size: 8 << 20 }],
    ['block_resize', { device: 'disk', size: 512 }],
    ['block-set-write-threshold', { 'node-name': 'disk', 'write-threshold': 4096 }],
    NODES,
    ...['top', 'disk', 'file'].map((name) => ['blockdev-del', { 'node-name': name }]),
    NODES,
  ],

  reopening: [
    HELLO,
    ...DISK,
    reopen(raw({ 'read-only': true }), file('disk.img', { 'node-name': 'file', 'read-only': true })),
    NODES,
    reopen(file('disk.img', { 'node-name': 'file', cache: { 'no-flush': true } })),
    reopen(raw({ discard: 'unmap', 'detect-zeroes': 'unmap' })),
    NODES,
    reopen(raw({ driver: 'qcow2' })),
    reopen(raw({ file: 'disk' })),
    reopen(raw({ file: 'missing' })),
    reopen(raw({ 'node-name': 'missing' })),
    reopen(raw({ 'node-name': undefined })),
    reopen(raw({ 'read-only': true, 'force-share': true })),
    reopen(file('base.qcow2', { 'node-name': 'file' })),
    reopen(raw({ 'read-only': true }), file('base.qcow2', { 'node-name': 'file' })),
    ['block-export-add', fuse({ writable: true })],
    reopen(raw({ 'read-only': true })),
    reopen(file('disk.img', { 'node-name': 'file', 'read-only': true })),
    NODES,
    ['blockdev-add', top({ 'read-only': true })],
    reopen(top()),
    reopen(top({ backing: null })),
    NODES,
    ['blockdev-add', { driver: 'qcow2', 'node-name': 'base', 'read-only': true, file: file('base.qcow2') }],
    reopen(top({ backing: 'base', file: 'top-file', 'read-only': true })),
    NODES,
    ['blockdev-del', { 'node-name': 'base' }],
  ],

  exports: [
    HELLO,
    ...DISK,
    ['block-export-add', fuse()],
    ['block-export-add', fuse()],
    ['block-export-add', fuse({ id: 'other', mountpoint: 'missing' })],
    ['block-export-add', fuse({ id: 'other', 'node-name': 'missing' })],
    ['block-export-add', fuse({ id: 'other', iothread: 'missing' })],
    ['block-export-add', { type: 'nbd', id: 'nbd', 'node-name': 'disk' }],
    ['blockdev-del', { 'node-name': 'disk' }],
    ['nbd-server-stop'],
    ['nbd-server-start', { addr: unix('nbd.sock') }],
    ['nbd-server-start', { addr: unix('other.sock') }],
    ['block-export-add', { type: 'nbd', id: 'nbd', 'node-name': 'disk', name: 'first' }],
    ['nbd-server-add', { device: 'disk' }],
    EXPORTS,
    ['nbd-server-remove', { name: 'fuse' }],
    ['nbd-server-remove', { name: 'disk' }],
    ['block-export-del', { id: 'missing' }],
    ['block-export-del', { id: 'fuse', mode: 'gentle' }],
    ['block-export-del', { id: 'fuse', mode: 'hard' }],
    ['nbd-server-stop'],
    EXPORTS,
    ['block-export-add', fuse()],
    ['quit'],
  ],

  objects: [
    HELLO,
    ['object-add', { 'qom-type': 'iothread', id: 'io', 'poll-max-ns': 1000 }],
    ['object-add', { 'qom-type': 'iothread', id: 'io' }],
    ['object-add', { 'qom-type': 'nothing', id: 'a' }],
    ['object-add', { 'qom-type': 'iothread' }],
    ...[5000, -1, 'text'].map((value) => ['qom-set', { path: '/objects/io', property: 'poll-max-ns', value }]),
    ...['poll-max-ns', 'poll-grow', 'type', 'missing'].map((property) => ['qom-get', { path: 'io', property }]),
    ['qom-set', { path: 'io', property: 'type', value: 'secret' }],
    ['qom-get', { path: '/objects', property: 'io' }],
    ['qom-get', { path: '/objects/missing', property: 'type' }],
    ['qom-list', { path: '/missing' }],
    ['qom-list-properties', { typename: 'missing' }],
    secret('key', { data: KEY, format: 'base64' }),
    secret('from-file', { file: 'disk.img' }),
    secret('a', {}),
    secret('a', { data: 'x', file: 'disk.img' }),
    secret('a', { file: 'missing' }),
    secret('a', { data: '!', format: 'base64' }),
    secret('a', { data: KEY, format: 'base64', keyid: 'key' }),
    secret('a', { data: KEY, format: 'base64', keyid: 'missing', iv: KEY }),
    ['qom-get', { path: 'key', property: 'format' }],
    ['qom-list', { path: '/objects' }],
    ['object-add', { 'qom-type': 'throttle-group', id: 'group', limits: { 'iops-total': 100 } }],
    ['qom-get', { path: 'group', property: 'limits' }],
    ['blockdev-add', { driver: 'throttle', 'node-name': 'slow', 'throttle-group': 'group', file: file('disk.img') }],
    ...['group', 'io', 'key', 'missing'].map((id) => ['object-del', { id }]),
    ['qom-list', { path: '/objects' }],
  ],

  chardevs: [
    HELLO,
    chardev('ring', 'ringbuf', { size: 8 }),
    chardev('ring', 'null'),
    chardev('odd', 'ringbuf', { size: 7 }),
    chardev('nothing', 'null'),
    chardev('log', 'file', { out: 'log' }),
    chardev('lost', 'file', { out: 'missing/log' }),
    chardev('server', 'socket', { addr: unix('server.sock') }),
    chardev('client', 'socket', { addr: unix('missing.sock'), server: false }),
    ['query-chardev'],
    ['ringbuf-write', { device: 'ring', data: '0123456789' }],
    ['ringbuf-read', { device: 'ring', size: 3 }],
    ['ringbuf-write', { device: 'ring', data: '/wA=', format: 'base64' }],
    ['ringbuf-write', { device: 'ring', data: '!', format: 'base64' }],
    ...[100, 100, 0].map((size) => ['ringbuf-read', { device: 'ring', size, format: 'base64' }]),
    ...['log', 'missing'].map((device) => ['ringbuf-read', { device, size: 1 }]),
    ...['nothing', 'qmp', 'missing'].flatMap((id) => [
      ['chardev-send-break', { id }],
      ['chardev-change', { id, backend: { type: 'ringbuf', data: {} } }],
      ['query-chardev'],
      ['chardev-remove', { id }],
    ]),
  ],
};

const BLOCKDEV = '--blockdev driver=file,node-name=disk,filename=disk.img';
const EXPORT = '--export type=fuse,id=fuse,node-name=disk,mountpoint=mount';
const NBD = '--nbd-server addr.type=unix,addr.path=nbd.sock';

/** Each is followed by a monitor on stdio, which asks what was built. */
export const commandLines = [
  `${BLOCKDEV} ${EXPORT}`,
  `${EXPORT} ${BLOCKDEV}`,
  `${BLOCKDEV} ${NBD} --export nbd,id=net,node-name=disk`,
  `${BLOCKDEV} --export nbd,id=net,node-name=disk ${NBD}`,
  '--object secret,id=key,data=text --object iothread,id=io,poll-max-ns=0',
  '--blockdev throttle,node-name=a,throttle-group=g,file.driver=null-co --object throttle-group,id=g',
  '--chardev socket,id=a,path=a.sock,server,nowait --monitor chardev=a,mode=control,pretty=on',
  '--chardev ringbuf,id=a,size=1k --chardev file,id=b,path=log,append=on --chardev null,id=c --monitor c',
  '--monitor a --chardev null,id=a',
  '--chardev null,id=a --monitor a --monitor a',
  '--chardev null,id=a --chardev null,id=a',
  '--chardev null',
  '--chardev socket,id=a',
  '--chardev socket,id=a,path=missing.sock',
  '--chardev socket,id=a,fd=99,server=on',
  '--chardev stdio,id=a',
];
