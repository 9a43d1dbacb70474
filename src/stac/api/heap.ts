/** A binary heap. Unlike `Array.prototype.sort`, it sorts in small pieces, and only as far as its caller reads. */
export class Heap<T> {
  readonly #values: T[] = [];
  readonly #compare: (a: T, b: T) => number;

  constructor(compare: (a: T, b: T) => number) {
    this.#compare = compare;
  }

  get length(): number {
    return this.#values.length;
  }

  /** The least value. */
  peek(): T | undefined {
    return this.#values[0];
  }

  push(value: T): void {
    const values = this.#values;
    let at = values.length;
    for (; at > 0 && this.#compare(value, values[(at - 1) >> 1]) < 0; at = (at - 1) >> 1)
      values[at] = values[(at - 1) >> 1];
    values[at] = value;
  }

  /** Removes the least value. */
  pop(): void {
    const values = this.#values;
    const moved = values.pop() as T;
    if (values.length === 0) return;
    let at = 0;
    for (let child = 1; child < values.length; at = child, child = 2 * at + 1) {
      if (child + 1 < values.length && this.#compare(values[child + 1], values[child]) < 0) child++;
      if (this.#compare(moved, values[child]) <= 0) break;
      values[at] = values[child];
    }
    values[at] = moved;
  }
}
