import { readFileSync } from 'node:fs';

const manifest = readFileSync(new URL('../../../package.json', import.meta.url), 'utf8');
const { name, version } = JSON.parse(manifest) as { name: string; version: string };

/** `qemu` is the release whose interface the engine follows. */
export const VERSION = { qemu: { micro: 0, minor: 0, major: 10 }, package: `${name} ${version}` };
