/**
 * A cache that drops the least recently used values. It stands in for the lru-cache package in the code that the explorer
 * loads, where that package would add 6 kB of compressed script.
 */
export class SmallCache<Value> {
  /** A Map keeps the order of insertion, so the least recently used key comes first. */
  readonly #values = new Map<string, Value>();
  readonly #limit: number;
  readonly #weigh: (key: string) => number;
  #weight = 0;

  /** The weights of the keys add up to at most `limit`. */
  constructor(limit: number, weigh: (key: string) => number = () => 1) {
    this.#limit = limit;
    this.#weigh = weigh;
  }

  get(key: string): Value | undefined {
    const value = this.#values.get(key);
    if (value !== undefined) this.set(key, value);
    return value;
  }

  set(key: string, value: Value): void {
    this.delete(key);
    this.#values.set(key, value);
    this.#weight += this.#weigh(key);
    while (this.#weight > this.#limit) this.delete(this.#values.keys().next().value as string);
  }

  delete(key: string): void {
    if (this.#values.delete(key)) this.#weight -= this.#weigh(key);
  }
}
