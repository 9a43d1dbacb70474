import { expect, test } from 'vitest';
import { fitsPattern, readCondition, readField, valuesOf } from '../../src/formats/rules/fields.js';

const ENTRY = JSON.parse(`{
  "name": "Left-Pad", "": "empty", "a/b": 1, "m~n": true, "~1": "tilde", "*": "star", "__proto__": "own",
  "big": 1e21, "zero": -0, "nothing": null, "object": {"*": "member", "x": "other"},
  "ids": [1, "1", 2.5, null, {}, [3]], "subject": [{"digest": {"sha256": "aa"}}, {}, {"digest": {"sha256": "bb"}}]
}`);

test.each([
  ['/name', ['Left-Pad']],
  ['/', ['empty']],
  ['/a~1b', ['1']],
  ['/m~0n', ['true']],
  ['/~01', ['tilde']],
  ['/*', ['star']],
  ['/object/*', ['member']],
  ['/__proto__', ['own']],
  ['/big', ['1e+21']],
  ['/zero', ['0']],
  ['/ids/*', ['1', '2.5']],
  ['/ids/*/*', ['3']],
  ['/ids/2', ['2.5']],
  ['/subject/*/digest/sha256', ['aa', 'bb']],
  ...['/nothing', '/object', '/ids', '/ids/02', '/ids/-', '/ids/length', '/name/0', '/object/constructor/name'].map(
    (pointer) => [pointer, []],
  ),
])('the field %s has the values %j', (pointer, values) => {
  expect(valuesOf(readField(pointer), ENTRY)).toEqual(values);
});

test('a condition is split at its first "=", and needs a JSON Pointer', () => {
  expect(readCondition('/a=b=c')).toMatchObject({ field: { pointer: '/a' }, value: 'b=c' });
  expect(readCondition('/a=').value).toBe('');
  for (const text of ['name=x', '=x', '/name', '/a~2=x', '/a~=x']) expect(() => readCondition(text)).toThrow(/such as/);
});

test('only a final "*" in a pattern matches any rest', () => {
  const fitting = (pattern) => ['@acme/', '@acme/x', '@acme', 'a*c', 'abc'].filter((v) => fitsPattern(v, pattern));
  expect(fitting('@acme/*')).toEqual(['@acme/', '@acme/x']);
  expect(fitting('a*c')).toEqual(['a*c']);
  expect(fitting('*')).toHaveLength(5);
});
