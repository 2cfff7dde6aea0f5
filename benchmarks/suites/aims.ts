// What raw and qcow2 over FUSE-over-io_uring aim for, beyond the targets that they must meet.
import type { Target } from '../model.js';

function rate(bound: number, baseline = 'qsd'): Target {
  return { contender: 'io-uring', metric: 'iops', baseline, relation: '≥', bound };
}

const halfTheCpu: Target = { ...rate(0.5), metric: 'cpuPerRequestMicroseconds', relation: '<' };

export const aims = {
  depth32: [rate(4), rate(0.9, 'null'), halfTheCpu],
  twoJobs: [rate(5), rate(0.9, 'null'), halfTheCpu],
  depth1: [rate(1.3)],
};
