// Backs up, moves, commits and flattens disks that are in use.
import { readdirSync, rmSync } from 'node:fs';
import { basename } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '../../test/helpers/process.js';
import { pick } from './disk.js';

const JOB = { 'job-id': 'job', 'auto-dismiss': false };
const JOB_FILE = /^job\d+\.img$/;

export class Jobs {
  #serial = 0;

  constructor(session, disks) {
    this.session = session;
    this.disks = disks;
  }

  async runOne() {
    const disk = pick(this.disks);
    // An overlay would give the raw disk writes that a death can lose.
    const kind = pick(['backup', 'mirror', ...(disk.format === 'raw' ? [] : ['commit', 'stream'])]);
    const { epoch } = this.session;
    const error = await this[kind](disk);
    if (error !== undefined && !this.session.sawDeathSince(epoch))
      throw new Error(`A ${kind} of ${disk.name} failed: ${error}`);
    this.session.count(error === undefined ? `${kind} jobs` : 'jobs failed by a kill');
    await this.#tidy(disk);
    await sleep(200);
  }

  async backup(disk) {
    const [device, target] = [await this.#top(disk), `${this.#newName()}.img`];
    const expected = await disk.whilePaused(async () => {
      await this.#start('drive-backup', { device, target, format: 'qcow2', sync: 'full' });
      return Buffer.from(disk.model);
    });
    const error = await this.#finish();
    if (error === undefined) await disk.verifyImage(target, 'qcow2', expected);
    return error;
  }

  async mirror(disk) {
    const name = this.#newName();
    const target = { target: `${name}.img`, format: disk.format, 'node-name': name };
    const how = { sync: 'full', 'copy-mode': pick(['background', 'write-blocking']) };
    await this.#start('drive-mirror', { device: await this.#top(disk), ...target, ...how });
    return this.#finish();
  }

  async commit(disk) {
    await this.#start('block-commit', { device: await this.#addOverlay(disk) });
    return this.#finish();
  }

  async stream(disk) {
    await this.#start('block-stream', { device: await this.#addOverlay(disk) });
    return this.#finish();
  }

  #execute(...command) {
    return this.session.execute('jobs', ...command);
  }

  #newName() {
    return `job${++this.#serial}`;
  }

  async #top(disk) {
    const exports = await this.#execute('query-block-exports');
    return exports.find(({ id }) => id === disk.exportId('nbd'))['node-name'];
  }

  async #job() {
    return (await this.#execute('query-jobs'))[0];
  }

  /** One that a failed job has left is used again, or the chain's descriptors would pass for a leak. */
  async #addOverlay(disk) {
    if (disk.hasOverlay) return this.#top(disk);
    const name = this.#newName();
    const args = {
      'node-name': await this.#top(disk),
      'snapshot-file': `${name}.img`,
      'snapshot-node-name': name,
    };
    await this.#execute('blockdev-snapshot-sync', args, async () => (await this.#top(disk)) === name);
    return name;
  }

  #start(command, args) {
    return this.#execute(command, { ...JOB, ...args }, () => this.#job());
  }

  /** Resolves to the job's error, if it had one. */
  async #finish() {
    const reach = (...states) =>
      eventually(
        async () => {
          await sleep(40);
          const job = await this.#job();
          return states.includes(job.status) && job;
        },
        `the job to be ${states.join(' or ')}`,
      );
    const { epoch } = this.session;
    if ((await reach('ready', 'concluded')).status === 'ready') {
      await this.#execute(
        'job-complete',
        { id: 'job' },
        async () => (await this.#job()).status !== 'ready',
      ).catch((error) => {
        // A death can end the job between the question and the command.
        if (!this.session.sawDeathSince(epoch)) throw error;
      });
    }
    const { error } = await reach('concluded');
    await this.#execute('job-dismiss', { id: 'job' }, async () => !(await this.#job()));
    return error;
  }

  /** Notes where the disk now is, and deletes the nodes and files that it has left. */
  async #tidy(disk) {
    const list = () => this.#execute('query-named-block-nodes');
    const [top, nodes] = [await this.#top(disk), await list()];
    const { file, image } = nodes.find((node) => node['node-name'] === top);
    disk.image = basename(file);
    disk.hasOverlay = image['backing-filename'] !== undefined;
    const hasFirstNode = (found) => found.some((node) => node['node-name'] === disk.name);
    if (top !== disk.name && !disk.hasOverlay && hasFirstNode(nodes))
      await this.#execute(
        'blockdev-del',
        { 'node-name': disk.name },
        async () => !hasFirstNode(await list()),
      );
    const inUse = new Set((await list()).map((node) => basename(node.file)));
    const { files } = this.session;
    for (const name of readdirSync(files.folder))
      if (JOB_FILE.test(name) && !inUse.has(name)) rmSync(files.path(name));
  }
}
