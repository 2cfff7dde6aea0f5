import { EngineError } from '../config/errors.js';
import { quote } from '../config/input.js';
import { variantsOf } from '../config/introspect.js';
import { objectTypeNames, propertiesOf } from '../config/object-help.js';
import { chardevOptions } from '../config/schemas/chardev.js';
import { suggest } from '../config/suggest.js';

const TERM_WIDTH = 26;

/** The answer to `--object help` or `--object TYPE,help`, laid out as QEMU's. */
export function objectHelp(flag: string): string {
  const type = /(?:^|,)qom-type=([^,]*)/.exec(flag)?.[1] ?? /^([^,=]+),/.exec(flag)?.[1];
  if (type === undefined) return list('List of user creatable objects:', objectTypeNames());
  const properties = propertiesOf(type);
  if (properties === undefined) {
    throw new EngineError(
      'EINVAL',
      `--object: there is no type ${quote(type)}.${suggest(type, objectTypeNames())}`,
    );
  }
  const lines = properties.map(({ name, type: values, description }) => {
    const term = `${name}=<${values}>`;
    return description === undefined ? term : `${term.padEnd(TERM_WIDTH)} - ${description}`;
  });
  return list(`${type} options:`, lines);
}

export function chardevHelp(): string {
  return list('Available chardev backend types:', [...variantsOf(chardevOptions).keys()]);
}

function list(title: string, lines: string[]): string {
  return [title, ...lines.map((line) => `  ${line}`)].join('\n');
}
