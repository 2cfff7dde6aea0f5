// The objects as QEMU's object tree shows them: `/` holds `objects`, which holds each by its id.
import { EngineError } from '../../config/errors.js';
import { quote } from '../../config/input.js';
import { fixed, type Property } from './object.js';
import type { Objects } from './registry.js';

type Properties = Readonly<Record<string, Property>>;

export function listPath(objects: Objects, path: string): { name: string; type: string }[] {
  return Object.entries(resolve(objects, path)).map(([name, { type }]) => ({ name, type }));
}

export function getProperty(objects: Objects, path: string, name: string): unknown {
  const property = findProperty(objects, path, name);
  if (property.get === undefined) {
    throw new EngineError('EACCES', `The property ${quote(name)} of ${quote(path)} cannot be read.`);
  }
  return property.get();
}

export async function setProperty(
  objects: Objects,
  path: string,
  name: string,
  value: unknown,
): Promise<void> {
  const property = findProperty(objects, path, name);
  if (property.set === undefined) {
    throw new EngineError('EACCES', `The property ${quote(name)} of ${quote(path)} cannot be changed.`);
  }
  await property.set(value);
}

function findProperty(objects: Objects, path: string, name: string): Property {
  const properties = resolve(objects, path);
  if (Object.hasOwn(properties, name)) return properties[name]!;
  throw new EngineError('ENOENT', `${quote(path)} has no property ${quote(name)}.`);
}

/** A path without a leading slash may leave out its first parts. */
function resolve(objects: Objects, path: string): Properties {
  const parts = path.split('/').filter((part) => part !== '');
  if (!path.startsWith('/') && parts[0] !== 'objects') parts.unshift('objects');
  const [top, id, ...rest] = parts;
  const type = fixed('string', 'container');
  if (top === undefined) return { type, objects: fixed('child<container>', '/objects') };
  if (top === 'objects' && id === undefined && path !== '') {
    const children = objects.all.map(
      (child) => [child.id, fixed(`child<${child.type}>`, `/objects/${child.id}`)] as const,
    );
    return { ...Object.fromEntries(children), type };
  }
  const object = top === 'objects' && rest.length === 0 ? objects.find(id ?? '') : undefined;
  if (object !== undefined) return { type: fixed('string', object.type), ...object.live.properties };
  throw new EngineError('ENODEV', `There is no object at ${quote(path)}.`, { qmpClass: 'DeviceNotFound' });
}
