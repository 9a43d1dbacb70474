import { describe } from 'vitest';
import { testStoreContract } from '../support/store-contract.js';

describe('a store in SQLite', () => testStoreContract(() => undefined));
