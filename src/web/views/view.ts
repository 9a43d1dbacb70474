import type { Address } from '../address.js';
import type { Child } from '../dom.js';
import type { Session } from '../session.js';

export interface ViewContext extends Omit<Address, 'view'> {
  session: Session;
  /** Aborts when the user leaves the view. */
  signal: AbortSignal;
  /** Replaces the page's content, unless the user has left. */
  show(title: string, ...children: Child[]): void;
}

export type View = (context: ViewContext) => Promise<void>;
