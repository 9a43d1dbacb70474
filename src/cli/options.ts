import { InvalidArgumentError, Option } from 'commander';
import { setting } from './settings.js';

export function dataOption(): Option {
  return setting('--data <dir>', "the log's data folder").default('./data');
}

export function jsonOption(): Option {
  return new Option('--json', 'print machine-readable results');
}

/** Makes the parser of an option whose value is a number from `min` to `max`. */
export function numberFrom(min: number, max: number, isInteger = true): (text: string) => number {
  return (text) => {
    const value = Number(text);
    if ((isInteger ? /^\d+$/ : /^\d+(\.\d+)?$/).test(text) && value >= min && value <= max) return value;
    throw new InvalidArgumentError(`Expected ${isInteger ? 'an integer' : 'a number'} from ${min} to ${max}.`);
  };
}

/** The parser of an option that may be given several times. */
export function repeatable(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

/** Formats the example that ends a command's help. */
export function example(...lines: string[]): string {
  return `\nExample:\n${lines.map((line) => `  ${line}`).join('\n')}`;
}
