import { isAlias, isMap, isScalar, isSeq, LineCounter, parseAllDocuments } from 'yaml';
import type { Alias, Document, ParsedNode, Scalar, YAMLError, YAMLMap } from 'yaml';
import { createBudget, emptyMap, inputError, quote } from './input.js';
import type { Input, MapInput, Origin, ScalarInput } from './input.js';

type Locate = (offset: number) => Origin;

/** Reads a YAML file's text. Every scalar stays text: YAML's guesses would turn the id `no` into a boolean. */
export function readYaml(text: string, { label, directory }: Origin): Input {
  const lineCounter = new LineCounter();
  const documents = parseAllDocuments(text, { ...PARSE_OPTIONS, schema: 'failsafe', lineCounter });
  return readDocuments(documents, text, (offset) => {
    const { line, col } = lineCounter.linePos(offset);
    return { label: `${label}:${Math.max(line, 1)}:${Math.max(col, 1)}`, directory };
  });
}

/** Reads JSON as QEMU does, which `JSON.parse` does not: single quotes are allowed and a repeated key is not. */
export function readJson(text: string, origin: Origin): Input {
  return readDocuments(parseAllDocuments(text, { ...PARSE_OPTIONS, schema: 'json' }), text, () => origin);
}

// The library's check for repeated keys takes quadratic time and does not name the key.
const PARSE_OPTIONS = { prettyErrors: false, uniqueKeys: false, logLevel: 'error' } as const;

function readDocuments(documents: Document.Parsed[], text: string, locate: Locate): Input {
  for (const { errors, warnings } of documents) {
    const problem = errors[0] ?? warnings[0];
    if (problem) throw inputError(locate(problem.pos[0]), explain(problem, text));
  }
  const [document, extra] = documents.filter(
    ({ contents }) => contents !== null && !(isScalar(contents) && contents.source === ''),
  );
  if (extra) throw inputError(locate(extra.range[0]), 'a second YAML document starts here. Use only one.');
  return document ? new TreeReader(locate).read(document.contents, 0, 0) : emptyMap(locate(0));
}

function explain({ code, message, pos: [start] }: YAMLError, text: string): string {
  const line = text.slice(text.lastIndexOf('\n', start - 1) + 1).split('\n', 1)[0]!;
  if (line.includes('\u00a0')) return `${message}. This line holds a no-break space; use a plain one.`;
  if (code === 'TAB_AS_INDENT') return 'YAML does not allow tabs as indentation. Use spaces.';
  return code === 'RESOURCE_EXHAUSTION' ? 'options are nested too deeply' : message;
}

class TreeReader {
  private readonly spend = createBudget();
  private readonly anchors = new Map<string, ParsedNode>();
  private readonly targets = new Map<Alias, ParsedNode>();
  private aliasDepth = 0;

  constructor(private readonly locate: Locate) {}

  /** An alias is read again each time, so the budget counts what it expands to and no subtree is shared. */
  read(node: ParsedNode | null, parentOffset: number, depth: number): Input {
    const origin = this.locate(node?.range[0] ?? parentOffset);
    this.spend(origin, depth);
    if (node === null) return { kind: 'scalar', origin, value: '', plain: true };
    if (isAlias(node)) return this.readAlias(node, origin, depth);
    if (node.anchor !== undefined && this.aliasDepth === 0) this.anchors.set(node.anchor, node);
    if (isMap(node)) return this.readMap(node, origin, depth);
    if (isSeq(node)) {
      const items = node.items.map((item) => this.read(item, node.range[0], depth + 1));
      return { kind: 'list', origin, items };
    }
    return readScalar(node, origin);
  }

  private readAlias(alias: Alias, origin: Origin, depth: number): Input {
    const target = this.targets.get(alias) ?? this.anchors.get(alias.source);
    if (!target) throw inputError(origin, `no anchor ${quote(`&${alias.source}`)} comes before this alias`);
    this.targets.set(alias, target);
    this.aliasDepth++;
    const input = this.read(target, 0, depth + 1);
    this.aliasDepth--;
    return input;
  }

  private readMap(node: YAMLMap.Parsed, origin: Origin, depth: number): MapInput {
    const map = emptyMap(origin);
    for (const pair of node.items) {
      const key = this.read(pair.key, node.range[0], depth + 1);
      if (key.kind !== 'scalar') throw inputError(key.origin, 'a key must be a word, not a list or a map');
      const name = String(key.value);
      if (map.entries.has(name)) throw inputError(key.origin, `${quote(name)} is given twice`);
      const value = this.read(pair.value, pair.key.range[0], depth + 1);
      map.entries.set(name, { keyOrigin: key.origin, value });
    }
    return applyMergeKey(map);
  }
}

function readScalar(node: Scalar.Parsed, origin: Origin): ScalarInput {
  const { value } = node;
  if (value === null || typeof value === 'number' || typeof value === 'boolean') {
    return { kind: 'scalar', origin, value };
  }
  return { kind: 'scalar', origin, value: node.source, plain: node.type === 'PLAIN' && !node.tag };
}

/** `<<: *defaults` supplies the keys that the map lacks. */
function applyMergeKey(map: MapInput): MapInput {
  const merged = map.entries.get('<<')?.value;
  if (!merged) return map;
  map.entries.delete('<<');
  for (const source of merged.kind === 'list' ? merged.items : [merged]) {
    if (source.kind !== 'map') throw inputError(source.origin, '"<<" takes a map or a list of maps');
    for (const [key, entry] of source.entries) if (!map.entries.has(key)) map.entries.set(key, entry);
  }
  return map;
}
