import { basename, resolve } from 'node:path';
import { EngineError } from '../../config/errors.js';
import type { BlockdevOptions } from '../../config/schemas/blockdev.js';
import type { BlockdevCreateOptions } from '../../config/schemas/create.js';
import { type CreateOptions, type FormatName, loadFormatTools } from '../../engine/formats/catalog.js';
import type { Attachment } from '../attachment.js';
import { formatOf, hostPathOf, openImage } from '../images/chain.js';
import { readSecret } from '../images/encryption.js';
import { besideImage } from '../images/naming.js';
import type { Node } from '../node.js';
import { runAll } from '../steps.js';
import type { Supervisor } from '../supervisor.js';
import { linkTo } from './chain.js';
import { checkIdUnused, Job } from './job.js';
import { attachForCreation, attachParent, createIn, provideFile } from './target.js';

type RemoteOptions = Extract<BlockdevCreateOptions, { location: object }>;
type VmdkOptions = Extract<BlockdevCreateOptions, { driver: 'vmdk' }>;

/** The formats' names for QMP's options, where they are not just those in camel case. */
const FIELDS: Record<string, string> = {
  'backing-file': 'backingName',
  'backing-fmt': 'backingFormat',
  'block-size': 'blockBytes',
  'cipher-alg': 'cipher',
  'cluster-size': 'clusterBytes',
  'compression-type': 'compression',
  format: 'encryption',
  'hash-alg': 'hash',
  hwversion: 'hardwareVersion',
  'iter-time': 'iterationMs',
  'ivgen-alg': 'ivGenerator',
  'ivgen-hash-alg': 'ivHash',
  'log-size': 'logBytes',
  'table-size': 'tableClusters',
  toolsversion: 'toolsVersion',
};
const NOT_FIELDS = ['driver', 'file', 'filename', 'data-file', 'extents', 'encrypt'];

function fieldsOf(options: BlockdevCreateOptions): Record<string, unknown> {
  const entries = Object.entries({ ...options, ...('encrypt' in options && options.encrypt) })
    .filter(([key]) => !NOT_FIELDS.includes(key))
    .map(([key, value]): [string, unknown] => [
      FIELDS[key] ?? key.replace(/-(.)/g, (_, letter: string) => letter.toUpperCase()),
      value,
    ]);
  const fields = Object.fromEntries(entries);
  if (options.driver === 'qcow2') fields.version = options.version === 'v2' ? 2 : 3;
  if (options.driver === 'vdi') fields.static = options.preallocation === 'metadata';
  return fields;
}

/** `blockdev-create`. As in QEMU, only bad syntax fails the command, and the job reports all else. */
export class CreateJob extends Job {
  private readonly attachments = new Map<string, Attachment>();
  private readonly opened: Node[] = [];
  private create!: () => Promise<void>;
  private isDone = false;

  constructor(supervisor: Supervisor, id: string) {
    checkIdUnused(supervisor, id);
    super(supervisor, { id, type: 'create', autoFinalize: true, autoDismiss: false });
  }

  get progress(): [number, number] {
    return [this.isDone ? 1 : 0, 1];
  }

  async prepare(options: BlockdevCreateOptions): Promise<this> {
    await this.setUp(options).catch((error: unknown) => {
      this.create = () => Promise.reject(EngineError.from(error));
    });
    return this;
  }

  finish(): Promise<void> {
    return Promise.resolve();
  }

  release(): Promise<void> {
    const { nodes } = this.supervisor;
    return runAll([
      ...[...this.attachments.values()].map((attachment) => () => {
        attachment.node.job = undefined;
        return attachment.close();
      }),
      ...this.opened.map((node) => () => nodes.collect(node)),
    ]);
  }

  protected async run(): Promise<void> {
    await this.create().finally(() => (this.isDone = true));
  }

  private async setUp(options: BlockdevCreateOptions): Promise<void> {
    const { nodes, objects } = this.supervisor;
    if ('location' in options) return this.setUpRemote(options);
    const fields = fieldsOf(options);
    if (typeof fields.keySecret === 'string') fields.passphrase = readSecret(objects, fields.keySecret);
    if (options.driver === 'file') await provideFile(nodes, options.filename);
    const file = await this.attach(
      'file',
      options.driver === 'file' ? { driver: 'file', filename: options.filename } : options.file,
    );
    const format: FormatName = await formatOf(file, options.driver);
    if (options.driver === 'qcow2' && options['data-file'] !== undefined) {
      const dataFile = await this.attach('data-file', options['data-file']);
      fields.dataFileName = linkTo(dataFile).backingName;
    }
    if (options.driver === 'vmdk') fields.fileName = await this.attachVmdkParts(options, file);
    this.create = () => createIn(this.attachments, format, fields as unknown as CreateOptions[FormatName]);
  }

  /** As in QEMU, a file on Gluster or an SSH server is replaced, and a Ceph image must be new. */
  private async setUpRemote(options: RemoteOptions): Promise<void> {
    const { driver, location, size } = options;
    const objectBytes = driver === 'rbd' ? options['cluster-size'] : undefined;
    const preallocation = driver === 'gluster' ? options.preallocation : undefined;
    const objects = { create: true, mustBeNew: true, objectBytes };
    await this.attach('file', { driver, ...location } as BlockdevOptions, objects);
    this.create = () => createIn(this.attachments, 'raw', { size, preallocation });
  }

  /** Returns the name that the image's extents are named after. */
  private async attachVmdkParts(options: VmdkOptions, file: Node): Promise<string> {
    const path = hostPathOf(file) ?? 'disk.vmdk';
    const fileName = basename(path);
    const { extents = [], size, subformat, 'backing-file': backingName } = options;
    const wanted = (await loadFormatTools('vmdk')).otherFiles!({ size, subformat, fileName });
    if (wanted.length !== extents.length) {
      throw new EngineError(
        'EINVAL',
        `This image needs ${wanted.length} "extents", and has ${extents.length}.`,
      );
    }
    for (const [index, { role, name }] of wanted.entries()) {
      const extent = await this.attach(role, extents[index]!);
      if (resolve(hostPathOf(extent) ?? '') === resolve(besideImage(path, name))) continue;
      throw new EngineError('EINVAL', `Extent ${index} must be the file ${besideImage(path, name)}.`);
    }
    if (backingName !== undefined) {
      const image = { filename: besideImage(path, backingName), format: 'vmdk' };
      const shared = { 'read-only': true, 'force-share': true };
      const parent = await openImage(this.supervisor.nodes, image, shared, { standalone: false });
      this.opened.push(parent);
      this.attachments.set('backing', await attachParent(this.label, parent, file));
    }
    return fileName;
  }

  private async attach(
    role: string,
    given: string | BlockdevOptions,
    objects?: Record<string, unknown>,
  ): Promise<Node> {
    const { nodes } = this.supervisor;
    const node =
      typeof given === 'string' ? nodes.get(given) : await nodes.add(given, { standalone: false, objects });
    if (typeof given !== 'string') this.opened.push(node);
    const thread = (this.attachments.get('file')?.node ?? node).home;
    this.attachments.set(role, await attachForCreation(this.label, node, thread));
    node.job = this;
    return node;
  }
}
