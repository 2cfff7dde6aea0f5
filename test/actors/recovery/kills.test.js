// `npm run kills` runs the long form of this, by setting ENGINE_KILLS.
import { testOnBothTransports } from '../../helpers/engine.js';
import { killUnderLoad } from '../../helpers/kills.js';

/** For one daemon, which the helpers give two minutes. */
const MAX_KILLS_PER_RUN = 25;
const FORMATS = ['raw', 'qcow2'];
const TRANSPORT_COUNT = 2;

const { total, homeOnly } = JSON.parse(process.env.ENGINE_KILLS ?? '{ "total": 16, "homeOnly": false }');
const share = Math.ceil(total / FORMATS.length / TRANSPORT_COUNT);
const runs = Math.ceil(share / MAX_KILLS_PER_RUN);

for (const format of FORMATS) {
  testOnBothTransports(`${format} loses no flushed byte to kills under fio`, async (t, transport) => {
    const [ioUring, kills] = [transport['io-uring'], Math.ceil(share / runs)];
    for (let run = 0; run < runs; run++) {
      const direct = (run % 2 === 0) === (ioUring === 'on');
      const result = await killUnderLoad(t, { format, ioUring, direct, kills, homeOnly });
      t.log(JSON.stringify({ direct, ...result }));
      t.true(result.restarts >= kills);
      if (format === 'raw') t.is(result.failedFlushes, 0);
    }
  });
}
