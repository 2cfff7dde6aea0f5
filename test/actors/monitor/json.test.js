import test from 'ava';
import fc from 'fast-check';
import { formatJson, parseJson } from '../../../dist/actors/monitor/json.js';
import { MAX_MESSAGE_BYTES, MessageReader } from '../../../dist/actors/monitor/message-reader.js';

const SETTINGS = { seed: 5, numRuns: 300 };
const json = fc.jsonValue({ stringUnit: 'binary' }).map((value) => JSON.parse(JSON.stringify(value)));
const outcomes = (...chunks) => {
  const reader = new MessageReader();
  return chunks
    .flatMap((chunk) => [...reader.read(Buffer.from(chunk))])
    .map(({ value, error }) => error?.message ?? value);
};
const asDoubles = (value) =>
  JSON.stringify(value, (_, item) => (typeof item === 'bigint' ? Number(item) : item));

test('messages come out as they went in, wherever the stream is cut', (t) => {
  fc.assert(
    fc.property(fc.array(json), fc.nat(), fc.boolean(), (values, cut, pretty) => {
      const bytes = Buffer.from(
        values
          .map((value, index) => `${index % 2 ? formatJson(value, pretty) : JSON.stringify(value)} `)
          .join(''),
      );
      const at = cut % (bytes.length + 1);
      t.is(asDoubles(outcomes(bytes.subarray(0, at), bytes.subarray(at))), JSON.stringify(values));
    }),
    SETTINGS,
  );
});

test('integers of any size stay exact', (t) => {
  fc.assert(
    fc.property(fc.bigInt(), (value) => {
      t.is(formatJson(parseJson(String(value))), String(value));
    }),
    SETTINGS,
  );
});

test('after any bytes, 0xff brings the reader back', (t) => {
  const noise = fc.oneof(fc.uint8Array(), fc.string({ unit: fc.constantFrom(...'{}[]:,"\'\\u1e-. nul') }));
  fc.assert(
    fc.property(noise, (bytes) => {
      t.deepEqual(outcomes(bytes, [0xff], '{"a": 1}').at(-1), { a: 1 });
    }),
    SETTINGS,
  );
});

test('a message beyond a limit gets one error, and the next is read', (t) => {
  t.deepEqual(
    outcomes(`{"a": "${'x'.repeat(MAX_MESSAGE_BYTES)}"}`, '['.repeat(1025) + ']'.repeat(1025), '{}'),
    [
      'JSON parse error, a message has more than 1048576 bytes',
      'JSON parse error, nested more than 1024 levels deep',
      {},
    ],
  );
  const deepest = '['.repeat(1024) + ']'.repeat(1024);
  t.is(formatJson(outcomes(deepest)[0]), deepest);
});
