import test from 'ava';
import fc from 'fast-check';
import { spreadOf, valueAt } from '../../dist/benchmarks/statistics.js';
import { parseFioOutput } from '../../dist/benchmarks/workloads/fio.js';
import { cpuPerRequestMicroseconds, memoryTrend } from '../../dist/benchmarks/workloads/load.js';

const readings = (...pairs) => pairs.map(([timeMs, value]) => ({ timeMs, value }));

test('the median is the middle value, or the mean of the middle two', (t) => {
  t.deepEqual(spreadOf([100, 9, 20]), { median: 20, min: 9, max: 100 });
  t.is(spreadOf([4, 1, 3, 2]).median, 2.5);
});

test('at most half of the values lie on either side of the median', (t) => {
  fc.assert(
    fc.property(fc.array(fc.integer(), { minLength: 1 }), (values) => {
      const { median } = spreadOf(values);
      t.true(values.filter((value) => value < median).length <= values.length / 2);
      t.true(values.filter((value) => value > median).length <= values.length / 2);
    }),
  );
});

test('no values have no median', (t) => {
  t.throws(() => spreadOf([]), { instanceOf: RangeError });
});

test('a value is interpolated between readings and held outside them', (t) => {
  const history = readings([100, 10], [200, 30]);
  t.deepEqual(
    [0, 100, 150, 200, 300].map((timeMs) => valueAt(history, timeMs)),
    [10, 10, 20, 30, 30],
  );
});

test('CPU per request leaves out the warm-up and the shutdown', (t) => {
  const cpuMicroseconds = readings([0, 0], [500, 900_000], [1500, 1_000_000], [2000, 5_000_000]);
  t.is(
    cpuPerRequestMicroseconds({ startMs: 500, durationMs: 1000, requests: 10_000 }, { cpuMicroseconds }),
    10,
  );
});

test('memory growth shows a leak but not a heap that settles early', (t) => {
  const growth = (...pairs) =>
    memoryTrend({ startMs: 0, durationMs: 800 }, { memoryMebibytes: readings(...pairs) }).memoryGrowthPercent;
  t.is(growth([0, 50], [200, 100], [800, 100]), 0);
  t.is(growth([0, 70], [800, 150]), 40);
});

function fioOutput({ requests, error = 0 }) {
  const read = {
    total_ios: requests,
    runtime: 2000,
    lat_ns: { percentile: { '50.000000': 8000, '99.000000': 90_000 } },
  };
  return `note: a remark\n${JSON.stringify({ jobs: [{ error, read, write: { total_ios: 0, runtime: 0, lat_ns: {} } }] })}`;
}

test("fio's figures are read from behind its notes", (t) => {
  t.deepEqual(parseFioOutput(fioOutput({ requests: 500 })), {
    requests: 500,
    durationMs: 2000,
    p50Microseconds: 8,
    p99Microseconds: 90,
  });
});

test('a fio run with an error or without requests gives no figures', (t) => {
  t.throws(() => parseFioOutput(fioOutput({ requests: 0 })), { message: /no request/ });
  t.throws(() => parseFioOutput(fioOutput({ requests: 5, error: 5 })), { message: /error 5/ });
});
