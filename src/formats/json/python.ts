// JSON as Python's json.dumps(value, sort_keys=True, separators=(",", ":")) writes it. TrackForge and STAC's reference
// tool hash this form. Python distinguishes 10.0 from 10, so each number must keep its original text.
import { type ParseOptions, parseJson } from './parse.js';

/** A JSON number, kept as the text that it was written in. */
export class NumberLiteral {
  readonly text: string;

  constructor(text: string) {
    this.text = text;
  }

  get isInteger(): boolean {
    return !/[.eE]/.test(this.text);
  }

  /** Converts to a double, for JSON.stringify and RFC 8785. Throws for an integer that the conversion would change. */
  toJSON(): number {
    const value = Number(this.text);
    return Math.abs(value) <= Number.MAX_SAFE_INTEGER ? value : (parseJson(this.text) as number);
  }
}

export function parseWithLiterals(text: string, options?: ParseOptions): unknown {
  return parseJson(text, { ...options, readNumber: (literal) => new NumberLiteral(literal) });
}

export function pythonJson(value: unknown): string {
  if (value instanceof NumberLiteral)
    return value.isInteger ? value.text.replace(/^-0$/, '0') : pythonFloat(Number(value.text));
  if (Array.isArray(value)) return `[${value.map(pythonJson).join(',')}]`;
  if (typeof value !== 'object' || value === null) {
    return JSON.stringify(value).replace(/[^ -~]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
  }
  const members = Object.entries(value).sort(([a], [b]) => compareCodePoints(a, b));
  return `{${members.map(([key, member]) => `${pythonJson(key)}:${pythonJson(member)}`).join(',')}}`;
}

/**
 * Python's repr(float). It has the same shortest digits as JavaScript, and uses an exponent below 1e-4 and from 1e16.
 */
function pythonFloat(value: number): string {
  if (Object.is(value, -0)) return '-0.0';
  const [mantissa, exponent] = value.toExponential().split('e');
  if (Number(exponent) < -4 || Number(exponent) >= 16)
    return `${mantissa}e${exponent[0]}${exponent.slice(1).padStart(2, '0')}`;
  return Number.isInteger(value) ? `${value}.0` : String(value);
}

function compareCodePoints(a: string, b: string): number {
  let at = 0;
  while (at < a.length && a[at] === b[at]) at++;
  return (a.codePointAt(at) ?? -1) - (b.codePointAt(at) ?? -1);
}
