import type { JsonObject, MemberSpan } from './parse.js';
import { parseWithLiterals } from './python.js';

type Container = JsonObject | unknown[];

interface Member {
  key: string | number;
  /** Where the member is in the original text. A member that was added has no span. */
  span?: MemberSpan;
  isReplaced?: boolean;
}

/**
 * Edits the members of a JSON text, and leaves every other character as it was. `root` is the parsed value, with its
 * numbers as `NumberLiteral`s.
 */
export class JsonEditor {
  readonly root: unknown;
  readonly #text: string;
  readonly #members = new Map<unknown, Member[]>();
  readonly #parents = new Map<unknown, Container>();
  readonly #edited = new Set<unknown>();

  constructor(text: string) {
    this.#text = text;
    this.root = parseWithLiterals(text, {
      onMember: (container, key, value, span) => {
        this.#membersOf(container).push({ key, span });
        if (this.#members.has(value) || isEmptyContainer(value)) this.#parents.set(value, container);
      },
    });
  }

  /** Sets a member, or appends to an array if `key` is its length. Setting a member to its current value is no edit. */
  set(container: Container, key: string | number, value: unknown): void {
    const values = container as Record<string | number, unknown>;
    if (JSON.stringify(values[key]) === JSON.stringify(value)) return;
    const members = this.#membersOf(container);
    const member = key in values ? members.find((each) => each.key === key) : undefined;
    if (member) member.isReplaced = true;
    else members.push({ key });
    values[key] = value;
    this.#markEdited(container);
  }

  remove(container: Container, key: string | number): void {
    if (!(key in container)) return;
    const members = this.#membersOf(container);
    members.splice(
      members.findIndex((member) => member.key === key),
      1,
    );
    if (Array.isArray(container)) {
      container.splice(key as number, 1);
      for (const [index, member] of members.entries()) member.key = index;
    } else delete container[key];
    this.#markEdited(container);
  }

  get isChanged(): boolean {
    return this.#edited.size > 0;
  }

  toString(): string {
    const text = this.#text;
    const [start, end] = [text.search(/\S/), text.trimEnd().length];
    const [, newline = '', unit = ''] = /^\s*[{[][ \t]*(\r?\n)([ \t]*)/.exec(text) ?? [];
    const layout = { newline, unit, colon: /^[^:]*:\s/.test(text) ? ': ' : ':' };
    return text.slice(0, start) + this.#render(this.root, start, end, newline, layout) + text.slice(end);
  }

  /** `margin` is the line break and indentation of the line that the value starts on. */
  #render(
    value: unknown,
    start: number,
    end: number,
    margin: string,
    layout: { newline: string; unit: string; colon: string },
  ): string {
    if (!this.#edited.has(value)) return this.#text.slice(start, end);
    const members = this.#membersOf(value);
    const spaceBefore = (at: number): string =>
      /\s*$/.exec(this.#text.slice(Math.max(start, at - 1000), at))?.[0] ?? '';
    const wasEmpty = /^.\s*.$/s.test(this.#text.slice(start, Math.min(end, start + 1000)));
    // A new member is laid out like the one before it.
    let lead = wasEmpty
      ? margin && margin + layout.unit
      : spaceBefore(start + 1 + this.#text.slice(start + 1, end).search(/\S/));
    const parts = members.map(({ key, span, isReplaced }) => {
      if (span) lead = spaceBefore(span.start);
      const lineStart = lead.includes('\n') ? layout.newline + lead.slice(lead.lastIndexOf('\n') + 1) : '';
      const child = (value as Record<string | number, unknown>)[key];
      const name = span
        ? this.#text.slice(span.start, span.valueStart)
        : Array.isArray(value)
          ? ''
          : JSON.stringify(key) + layout.colon;
      if (span && !isReplaced) return lead + name + this.#render(child, span.valueStart, span.end, lineStart, layout);
      return lead + name + JSON.stringify(child, null, lineStart ? layout.unit : '').replaceAll('\n', lineStart);
    });
    const tail = parts.length === 0 ? '' : wasEmpty ? margin : spaceBefore(end - 1);
    return this.#text[start] + parts.join(',') + tail + this.#text[end - 1];
  }

  #membersOf(container: unknown): Member[] {
    const members = this.#members.get(container) ?? [];
    this.#members.set(container, members);
    return members;
  }

  #markEdited(container: Container): void {
    for (let at: Container | undefined = container; at; at = this.#parents.get(at)) this.#edited.add(at);
  }
}

function isEmptyContainer(value: unknown): boolean {
  return typeof value === 'object' && value !== null && Object.keys(value).length === 0;
}
