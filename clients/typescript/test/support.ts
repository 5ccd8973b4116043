import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import type { TestContext } from "node:test";
import { setTimeout } from "node:timers/promises";
import type pg from "pg";
import type { PostOptions, Queryable, RunOptions, Worker } from "postack";
import { bank, shop } from "./servers.js";

export const PATIENCE = { timeoutMs: 60_000 };

interface InboxRow {
  attempts: number;
  last_error: string;
  processing: string;
}

/** Posts to the bank. The posting's type is its id, so that no other test's worker takes it. */
export function post(payload: unknown = {}, options: PostOptions = {}) {
  const id = randomUUID();
  return shop.postack.post(shop.pool, "bank", payload, { id, type: id, ...options });
}

/** Runs a worker until `stop` is called, or the test ends. */
export function start<Tx>(t: TestContext, worker: Worker<Tx>, options: RunOptions = {}): { stop: () => Promise<void> } {
  const controller = new AbortController();
  const running = worker.run({ signal: controller.signal, ...options });
  const stop = () => (controller.abort(), running);
  t.after(stop);
  return { stop };
}

/** Leases last a second until the test ends. Call it once a posting has arrived, as the consumer stores its own at its start. */
export async function shortLeases(t: TestContext): Promise<void> {
  t.after(() => bank.owner.query("UPDATE postack.participant SET lease = '5 minutes'"));
  await bank.owner.query("UPDATE postack.participant SET lease = '1 second'");
}

/** A logger that keeps what it hears. */
export function recorder() {
  const lines: string[] = [];
  return { lines, warn: (line: string) => void lines.push(line) };
}

/** A promise that the test resolves. */
export function gate<T = void>(): { opened: Promise<T>; open: (value: T) => void } {
  let open!: (value: T) => void;
  const opened = new Promise<T>((resolve) => (open = resolve));
  return { opened, open };
}

export async function until<T>(what: string, look: () => T | Promise<T>): Promise<NonNullable<T>> {
  const deadline = performance.now() + PATIENCE.timeoutMs;
  for (;;) {
    const found = await look();
    if (found) return found;
    assert.ok(performance.now() < deadline, `gave up waiting until ${what}`);
    await setTimeout(10);
  }
}

export async function first<Row extends pg.QueryResultRow>(db: pg.Pool | pg.ClientBase, text: string, ...values: unknown[]) {
  return (await db.query<Row>(text, values)).rows[0];
}

/** The posting's row in the bank's inbox, once it has this `delivery`. */
export function inbox(id: string, delivery: string) {
  const statement = "SELECT attempts::int, last_error, processing FROM postack.inbox WHERE id = $1 AND delivery = $2";
  return until(`${id} is ${delivery}`, () => first<InboxRow>(bank.owner, statement, id, delivery));
}

export async function write(tx: Queryable, id: string): Promise<void> {
  await tx.query("INSERT INTO effects VALUES ($1)", [id]);
}

export async function effects(id: string, side = bank): Promise<number> {
  return (await side.owner.query("SELECT FROM effects WHERE id = $1", [id])).rows.length;
}
