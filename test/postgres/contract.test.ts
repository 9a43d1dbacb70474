import { afterAll, describe } from 'vitest';
import { cluster, hasPostgres } from '../support/postgres.js';
import { testStoreContract } from '../support/store-contract.js';

const postgres = hasPostgres ? await cluster() : undefined;
afterAll(() => postgres?.remove());

describe.skipIf(!hasPostgres)('a store in PostgreSQL', () => testStoreContract(() => postgres.newDatabase()));
