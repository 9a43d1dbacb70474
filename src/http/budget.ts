import { TreeringError } from '../errors.js';

/** A transfer counts as stalled once it has taken this long without moving `STALL_BYTES`. */
export const STALL_MS = 1000;
const STALL_BYTES = 64 * 1024;

/** An upload or an answer that holds memory for as long as its client takes. */
interface Transfer {
  size: number;
  /** The time at which the transfer began, or last completed another `STALL_BYTES`. */
  movedAt: number;
  bytesSince: number;
  drop(): void;
}

/**
 * A bounded amount of something, such as memory, that requests borrow. When it runs out, transfers are dropped to make
 * room: first the stalled ones, then the largest, and the youngest among equals. So a client cannot keep others out by
 * being slow, and however many honest clients compete, some of them finish.
 */
export class Budget {
  /** The transfers that may be dropped, oldest first. `Loan` keeps this up to date. */
  readonly transfers = new Set<Transfer>();
  readonly #what: string;
  #free: number;

  constructor(what: string, amount: number) {
    this.#what = what;
    this.#free = amount;
  }

  /** Throws `overloaded` if room cannot be made, or if `asker` is itself the transfer to drop. */
  take(amount: number, asker?: Transfer): void {
    while (amount > this.#free) {
      const weakest = this.#weakest(asker);
      if (!weakest || weakest === asker) throw this.refusal();
      weakest.drop();
    }
    this.#free -= amount;
  }

  give(amount: number): void {
    this.#free += amount;
  }

  refusal(): TreeringError {
    return new TreeringError('overloaded', `the server has too many ${this.#what}; try again shortly`);
  }

  #weakest(asker: Transfer | undefined): Transfer | undefined {
    const stalledBefore = performance.now() - STALL_MS;
    let largest: Transfer | undefined;
    for (const transfer of this.transfers) {
      if (transfer !== asker && transfer.movedAt <= stalledBefore) return transfer;
      if (!largest || transfer.size >= largest.size) largest = transfer;
    }
    return largest;
  }
}

/** What one request has taken from a budget. */
export class Loan {
  readonly #budget: Budget;
  #amount = 0;
  #transfer: Transfer | undefined;

  constructor(budget: Budget) {
    this.#budget = budget;
  }

  take(amount: number): void {
    this.#budget.take(amount, this.#transfer);
    this.#amount += amount;
  }

  /** Until `endTransfer`, the budget may take the loan back. It then calls `onDropped`, which must free the memory. */
  beginTransfer(size: number, onDropped: (refusal: TreeringError) => void): void {
    const drop = (): void => {
      this.repay();
      onDropped(this.#budget.refusal());
    };
    this.#transfer = { size, movedAt: performance.now(), bytesSince: 0, drop };
    this.#budget.transfers.add(this.#transfer);
  }

  /** Records that the client has sent or read more bytes. */
  advance(bytes: number): void {
    const transfer = this.#transfer;
    if (!transfer) return;
    transfer.bytesSince += bytes;
    if (transfer.bytesSince < STALL_BYTES) return;
    transfer.bytesSince = 0;
    transfer.movedAt = performance.now();
  }

  endTransfer(): void {
    if (this.#transfer) this.#budget.transfers.delete(this.#transfer);
    this.#transfer = undefined;
  }

  repay(): void {
    this.endTransfer();
    this.#budget.give(this.#amount);
    this.#amount = 0;
  }
}
