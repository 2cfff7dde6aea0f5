// Tests in test/exclusive/ change settings of the whole host, so they run only when named.
const exclusive = process.argv.some((argument) => argument.includes('test/exclusive'));

/** These start first, the longest in front, so that the run does not end on one file while the other CPUs idle. */
const LONG_FILES = [
  'engine/exports/host-devices/guest',
  'interop/vhost-user',
  'engine/formats/qcow2/crash',
  'package/install',
  'interop/rbd',
  'actors/recovery/kills',
  'engine/formats/qcow2/model',
  'interop/gluster',
  'engine/formats/appended',
  'cli/start',
  'cli/img',
  'interop/fuse',
  'interop/qmp',
  'interop/iscsi',
];

function rank(path) {
  const index = LONG_FILES.findIndex((name) => path.endsWith(`test/${name}.test.js`));
  return index === -1 ? LONG_FILES.length : index;
}

export default {
  files: ['test/**/*.js', '!test/helpers/**', ...(exclusive ? [] : ['!test/exclusive/**'])],
  // Tests signal processes and load the addon in workers of their own.
  workerThreads: false,
  // Most files spend part of their time waiting for a peer, a timer or the disk, so there are more files than CPUs.
  concurrency: exclusive ? 1 : 4,
  sortTestFiles: (left, right) => rank(left) - rank(right) || left.localeCompare(right),
  timeout: '5m',
};
