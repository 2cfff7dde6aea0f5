import type { Suite } from '../model.js';
import { bitmapSuite } from './bitmaps.js';
import { clusterSuites } from './cluster.js';
import { convertSuite } from './convert.js';
import { formatsSuite } from './formats.js';
import { jobsSuite } from './jobs.js';
import { luksSuite } from './luks.js';
import { monitoringSuite } from './monitoring.js';
import { passthroughSuite } from './passthrough.js';
import { qcow2Suite } from './qcow2.js';
import { nbdSuites } from './nbd.js';
import { rawSuite } from './raw.js';
import { scaleSuite } from './scale.js';
import { vhostUserSuite } from './vhost-user.js';
import { webSuites } from './web.js';

export const suites: Suite[] = [
  rawSuite,
  passthroughSuite,
  qcow2Suite,
  formatsSuite,
  luksSuite,
  convertSuite,
  jobsSuite,
  monitoringSuite,
  bitmapSuite,
  scaleSuite,
  ...nbdSuites,
  vhostUserSuite,
  ...webSuites,
  ...clusterSuites,
];
