import { InvalidError } from "./errors.js";
import { typed, type Meanings } from "./sqlstate.js";

/** Whatever runs a statement: a `Pool`, `PoolClient` or `Client` of `pg`, or an ORM's transaction behind this method. */
export interface Queryable {
  /** `text` has the placeholders `$1`, `$2` and so on. Each value is a string, a boolean, a `Buffer` or null. */
  query(text: string, values: unknown[]): Promise<{ rows: unknown[] }>;
}

export type Value = string | boolean | Buffer | null;

/** A participant's schema. */
export class Schema {
  readonly name: string;

  constructor(name: unknown = "postack") {
    if (typeof name !== "string" || !/^[\w-]{1,63}$/.test(name)) {
      throw new InvalidError("the schema's name must be 1 to 63 of A-Z a-z 0-9 _ -");
    }
    this.name = name;
  }

  /** The quoted name of a function or a view. */
  qualify(object: string): string {
    return `"${this.name}".${object}`;
  }
}

export function isQueryable(db: unknown): boolean {
  return typeof (db as Partial<Queryable> | undefined)?.query === "function";
}

/** Runs a statement, and raises typed errors. */
export async function rows<Row>(db: Queryable, text: string, values: Value[], meanings: Meanings = {}): Promise<Row[]> {
  if (!isQueryable(db)) {
    throw new InvalidError("expected a transaction or a pool: an object with the method query(text, values)");
  }
  try {
    return (await db.query(text, values)).rows as Row[];
  } catch (error) {
    throw typed(error, meanings);
  }
}

/** Evaluates an expression. It comes back as text, which an application's own type parsers leave alone. */
export async function scalar(db: Queryable, expression: string, values: Value[], meanings?: Meanings): Promise<string | null> {
  const [row] = await rows<{ value: string | null }>(db, `SELECT (${expression})::text AS value`, values, meanings);
  return row?.value ?? null;
}
