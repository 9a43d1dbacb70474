import { TreeringError } from '../errors.js';

/** A bounded amount of something, such as memory, that requests borrow. */
export class Budget {
  readonly #what: string;
  #free: number;

  constructor(what: string, amount: number) {
    this.#what = what;
    this.#free = amount;
  }

  /** Throws `overloaded` if that much is not free. A request never waits for a budget. */
  take(amount: number): void {
    if (amount > this.#free)
      throw new TreeringError('overloaded', `the server has too many ${this.#what}; try again shortly`);
    this.#free -= amount;
  }

  give(amount: number): void {
    this.#free += amount;
  }
}

/** What one request has taken from a budget. */
export class Loan {
  readonly #budget: Budget;
  #amount = 0;

  constructor(budget: Budget) {
    this.#budget = budget;
  }

  take(amount: number): void {
    this.#budget.take(amount);
    this.#amount += amount;
  }

  repay(): void {
    this.#budget.give(this.#amount);
    this.#amount = 0;
  }
}
