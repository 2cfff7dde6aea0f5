import * as z from 'zod';
import type { Hints } from './introspect.js';
import { engineConfig } from './schemas/engine.js';

type JsonSchema = z.core.JSONSchema.BaseSchema;

const SWITCH_WORDS = ['on', 'off', 'yes', 'no', 'y', 'n'];
const SIZE = '^(0[xX][0-9a-fA-F]+|[0-9]+(\\.[0-9]+)? ?([kKmMgGtTpPeE](i[bB])?|[bB])?)$';
const HINT_KEYS = ['text', 'synonyms', 'defines', 'refers', 'features'] satisfies (keyof Hints)[];

/** The JSON Schema of exports.yaml, for editors. */
export function configJsonSchema(): object {
  const schema = z.toJSONSchema(engineConfig, {
    target: 'draft-7',
    io: 'input',
    override: ({ jsonSchema }) => {
      allowYamlSpellings(jsonSchema);
    },
  });
  return { title: 'block-engine configuration', ...schema };
}

/** The schemas have QMP's types, but YAML may also say `on` for true and `1G` for a number. */
function allowYamlSpellings(schema: JsonSchema): void {
  const { text, synonyms = {} } = schema as Hints;
  for (const key of HINT_KEYS) Reflect.deleteProperty(schema, key);
  if (schema.enum !== undefined) {
    const words = [...schema.enum, ...Object.keys(synonyms)];
    schema.enum = words.includes('on') ? [...words, true, false] : words;
    delete schema.type;
  } else if (schema.type === 'boolean') {
    schema.enum = [true, false, ...SWITCH_WORDS];
    delete schema.type;
  } else if (schema.type === 'integer' && text === 'size') {
    Object.assign(schema, { type: ['integer', 'string'], pattern: SIZE });
  } else if (schema.type === 'string' && schema.const === undefined) {
    Object.assign(schema, { type: ['string', 'number'] });
  }
}
