// The rules for entries. The formats, the HTTP API and the commands are all held to this one table.
const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le');
const nested = (levels) => `{"a":${'['.repeat(levels - 1)}${']'.repeat(levels - 1)}}`;
const ofSize = (bytes) => `{"a":"${'x'.repeat(bytes - 8)}"}`;
const CLEAN = '{"a":1,"b":"é😀"}';

/** [name, input, canonical form] */
export const ACCEPTED = [
  ['another key order', '{"b":"é😀","a":1}', CLEAN],
  ['white space and CRLF', '\r\n{\r\n\t"a" : 1 ,\r\n "b":"é😀"}\r\n', CLEAN],
  ['escapes', '{"\\u0061":1,"b":"\\u00E9\\ud83d\\ude00"}', CLEAN],
  ['1.0 for 1', '{"a":1.0,"b":"é😀"}', CLEAN],
  ['a UTF-8 BOM', `\ufeff${CLEAN}`, CLEAN],
  ['UTF-16LE', utf16(`${CLEAN}\r\n`), CLEAN],
  ['UTF-16BE', utf16(CLEAN).swap16(), CLEAN],
  [
    'keys that mean something to JavaScript',
    '{"toJSON":1,"__proto__":{"x":1},"constructor":2,"":3,"2":5,"10":4}',
    '{"":3,"10":4,"2":5,"__proto__":{"x":1},"constructor":2,"toJSON":1}',
  ],
  ['NUL, and a BOM within a string', '{"\\u0000":"\ufeff\\/\\u001F"}', '{"\\u0000":"\ufeff/\\u001f"}'],
  ['decimals that round', '{"a":0.1000000000000000055511,"b":-0,"c":1E-7}', '{"a":0.1,"b":0,"c":1e-7}'],
  [
    'large integers that keep their value',
    '{"a":9007199254740992,"b":1500000000000000000000}',
    '{"a":9007199254740992,"b":1.5e+21}',
  ],
  ['100 levels', nested(100), nested(100)],
  ['65,535 bytes', ofSize(65_535), ofSize(65_535)],
];

/** [name, input, code, what the message says] */
export const REFUSED = [
  ['a key twice', '{"a":1,"a":1}', 'duplicate_key', /"a" appears twice.*line 1, column 8/],
  ['a key twice, spelled two ways', '{"x":{"é":1,\n"\\u00e9":2}}', 'duplicate_key', /"é".*line 2, column 1/],
  ['a key twice, first with null', '{"a":null,"a":1}', 'duplicate_key', /"a" appears twice/],
  ['__proto__ twice', '{"__proto__":1,"__proto__":2}', 'duplicate_key', /"__proto__"/],
  ['an escaped lone surrogate', '{"a":"x\\ud800"}', 'lone_surrogate', /\\ud800.*line 1, column 6/],
  ['a lone surrogate in UTF-16', utf16('{"a":\n"\udc00"}'), 'lone_surrogate', /line 2, column 2/],
  ['Latin-1', Buffer.from('{"a":\n"caf\xe9"}', 'latin1'), 'invalid_encoding', /0xe9 at line 2, column 5/],
  [
    'a surrogate in UTF-8',
    Buffer.from('{"a":"\xed\xa0\x80"}', 'latin1'),
    'invalid_encoding',
    /0xed at line 1, column 7/,
  ],
  ['UTF-16 without a BOM', Buffer.from('{"a":1}', 'utf16le'), 'invalid_encoding', /byte-order mark/],
  ['1e999', '{"😀":1e999}', 'number_out_of_range', /1e999.*line 1, column 6/],
  ['2^53 + 1', '{"id":9007199254740993}', 'unsafe_integer', /9007199254740993.*send it as a string/],
  ['2^63, a double that is spelled otherwise', '{"id":-9223372036854775808}', 'unsafe_integer', /-9223372036854776000/],
  ['a trailing comma', '{"a":1,\n}', 'invalid_json', /line 2, column 1/],
  ['a leading zero', '{"a":01}', 'invalid_json', /line 1, column 7/],
  ['a cut-off text', '{"a":[1', 'invalid_json', /end of the text at line 1, column 8/],
  ['form data', 'a=1&b=2', 'invalid_json', /line 1, column 1/],
  ['a string', ' "text"', 'not_an_object', /line 1, column 2/],
  ['101 levels', nested(101), 'too_deep', /100 levels/],
  ['a hundred thousand levels', nested(100_000), 'too_deep', /100 levels/],
  ['65,536 bytes', ofSize(65_536), 'entry_too_large', /65535/],
  ['numbers that grow past the limit', `{"a":[${Array(3000).fill('1e20')}]}`, 'entry_too_large', /65535/],
];
