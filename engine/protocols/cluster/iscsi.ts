import { hostname } from 'node:os';
import { EngineError } from '../../../config/errors.js';
import type { OptionsOf } from '../../../config/schemas/blockdev.js';
import { defineStorage } from './definition.js';
import { ScsiConnection } from './scsi.js';

/** In the order of libiscsi's numbers. */
const DIGESTS = ['none', 'none-crc32c', 'crc32c-none', 'crc32c'];
/** libiscsi cuts a longer one short. */
const MAX_PASSWORD_BYTES = 255;

export const iscsi = defineStorage<OptionsOf<'iscsi'>>({
  library: 'iscsi',
  traits: { isResizable: false, writesAreDurable: false, zeroingUnmaps: false },
  objectRoles: { 'password-secret': ['secret'] },
  defaultDelaySeconds: 0,
  label: ({ portal, target, lun = 0 }) => `LUN ${lun} of the iSCSI target ${target} at ${portal}`,
  connect: (link) => ScsiConnection.open(link),
  settings({ options, objects }) {
    const password = objects?.['password-secret'] as Uint8Array | undefined;
    if ((options.user === undefined) !== (password === undefined))
      throw new EngineError('EINVAL', 'CHAP needs both "user" and "password-secret"');
    if (password !== undefined && password.length > MAX_PASSWORD_BYTES)
      throw new EngineError('EINVAL', `the password is longer than ${MAX_PASSWORD_BYTES} bytes`);
    return [
      ['portal', options.portal],
      ['target', options.target],
      ['lun', options.lun ?? 0],
      ['initiator', options['initiator-name'] ?? `iqn.2008-11.org.linux-kvm:${hostname()}`],
      ['digest', DIGESTS.indexOf(options['header-digest'] ?? 'none-crc32c')],
      ['user', options.user],
      ['password', password && Buffer.from(password).toString()],
    ];
  },
});
