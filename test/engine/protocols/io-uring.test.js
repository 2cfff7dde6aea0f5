import test from 'ava';
import { sampleDisk } from '../../helpers/disks.js';
import { iothreads, startEngine } from '../../helpers/engine.js';
import { imageFolder } from '../../helpers/images.js';
import { exercise } from '../../helpers/model.js';
import { loopDevice, MIB } from '../../helpers/scratch.js';

for (const kind of ['file', 'block device']) {
  test(`io_uring on a ${kind} matches a model from two IOThreads, and can be reopened`, async (t) => {
    const files = imageFolder(t);
    const model = sampleDisk(MIB);
    const image = files.file('raw', model);
    const filename = kind === 'file' ? image : await loopDevice(t, image);
    const node = { 'node-name': 'disk', driver: 'io_uring', filename, discard: 'unmap' };
    const engine = await startEngine(t, { iothreads: 1, objects: iothreads('a', 'b'), blockdevs: [node] });
    const disks = await Promise.all(['a', 'b'].map((iothread) => engine.open('disk', { iothread })));
    await exercise(disks, model, { seed: 1, operations: 100 });
    await engine.execute('blockdev-reopen', { options: [{ ...node, cache: { direct: true } }] });
    await exercise(disks, model, { seed: 2, operations: 100 });
    await engine.close();
    t.true(files.read('raw').equals(model));
  });
}
