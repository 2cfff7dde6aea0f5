// More of what qmp.test.js says to both daemons: dirty bitmaps, snapshots and transactions.
const NODES = ['query-named-block-nodes', { flat: true }];
const image = (name, filename, options) => [
  'blockdev-add',
  { driver: 'qcow2', 'node-name': name, file: { driver: 'file', filename }, ...options },
];
const bitmap = (verb, name, args) => [`block-dirty-bitmap-${verb}`, { node: 'base', name, ...args }];
const merge = (target, ...bitmaps) => ['block-dirty-bitmap-merge', { node: 'base', target, bitmaps }];
const transaction = (steps, properties) => [
  'transaction',
  { actions: steps.map(([type, data = {}]) => ({ type, data })), properties },
];
const serve = (options) => ['block-export-add', { type: 'nbd', id: 'net', 'node-name': 'base', ...options }];
const snapshot = (node, overlay) => ['blockdev-snapshot', { node, overlay }];
const rename = (device, name) => [
  'change-backing-file',
  { device, 'image-node-name': name, 'backing-file': 'base.qcow2' },
];
const START = [
  ['qmp_capabilities'],
  image('base', 'base.qcow2'),
  ['blockdev-add', { driver: 'file', 'node-name': 'empty', filename: 'mount' }],
  ['nbd-server-start', { addr: { type: 'unix', data: { path: 'nbd.sock' } } }],
];

export const bitmapDialogues = {
  'dirty bitmaps': [
    ...START,
    bitmap('add', 'a'),
    bitmap('add', 'a'),
    bitmap('add', ''),
    bitmap('add', 'x'.repeat(1024)),
    ...[256, 1000, 512].map((granularity) => bitmap('add', 'b', { granularity, disabled: true })),
    bitmap('add', 'c', { node: 'empty', persistent: true }),
    bitmap('add', 'c', { node: 'empty' }),
    bitmap('add', 'c', { node: 'missing' }),
    ...['clear', 'enable', 'disable', 'remove'].map((verb) => bitmap(verb, 'missing')),
    merge('a', 'b', { node: 'base', name: 'a' }),
    merge('a', 'missing'),
    merge('a', { node: 'empty', name: 'c' }),
    serve({ bitmaps: ['a'] }),
    serve({ bitmaps: ['b'] }),
    ...['clear', 'enable', 'remove'].map((verb) => bitmap(verb, 'b')),
    merge('a', 'b'),
    NODES,
    transaction([bitmap('add', 'd'), bitmap('disable', 'a'), bitmap('remove', 'a'), ['abort']]),
    transaction([bitmap('add', 'd')], { 'completion-mode': 'grouped' }),
    transaction([]),
    transaction([bitmap('add', 'd'), merge('d', 'a'), bitmap('clear', 'a'), bitmap('disable', 'a')]),
    NODES,
  ],

  snapshots: [
    ...START,
    image('top', 'top.qcow2', { backing: null }),
    serve({ writable: true }),
    ['blockdev-snapshot-internal-sync', { device: 'empty', name: 'a' }],
    ['blockdev-snapshot-internal-sync', { device: 'base', name: '' }],
    ['blockdev-snapshot-delete-internal-sync', { device: 'base' }],
    ['blockdev-snapshot-delete-internal-sync', { device: 'base', name: 'missing' }],
    ['blockdev-snapshot-sync', { 'node-name': 'base', 'snapshot-file': 'new.qcow2' }],
    snapshot('base', 'empty'),
    snapshot('top', 'base'),
    transaction([snapshot('base', 'top'), ['abort']]),
    ['query-block-exports'],
    snapshot('base', 'top'),
    snapshot('base', 'top'),
    ['query-block-exports'],
    ['blockdev-del', { 'node-name': 'base' }],
    ['blockdev-snapshot-internal-sync', { device: 'base', name: 'read-only' }],
    rename('top', 'base'),
    rename('empty', 'top'),
    rename('top', 'top'),
    NODES,
    transaction([['blockdev-snapshot-internal-sync', { device: 'top', name: 'a' }], ['abort']]),
    ['blockdev-snapshot-internal-sync', { device: 'top', name: 'a' }],
    ['blockdev-snapshot-internal-sync', { device: 'top', name: 'a' }],
  ],
};
