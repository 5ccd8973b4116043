// The program through which the scenarios that all clients share drive this one.
//
//   node scenario.js call DATABASE_URL               one JSON request a line on stdin, one JSON reply a line
//   node scenario.js work DATABASE_URL CONCURRENCY   a worker, until SIGTERM
import { createInterface } from "node:readline";
import pg from "pg";
import * as client from "postack";
import { Postack, defer, giveUp, ok, rejected, snooze, type Id, type Outcome } from "postack";
// The requests hold large integers, which `JSON.parse` would round.
import { parseJson } from "../src/json.js";

interface Request {
  op: "post" | "wait" | "cancel" | "recall" | "answer";
  id: Id;
  consumer: string;
  producer: string;
  payload?: unknown;
  hex?: string;
  type?: string | null;
  key?: Id | null;
  metadata?: Record<string, string> | null;
  not_before?: string | null;
  expires_at?: string | null;
  rollback?: boolean;
  timeout: number;
  ok: boolean;
}

const KINDS = Object.entries({
  invalid: client.InvalidError,
  too_large: client.TooLargeError,
  id_conflict: client.IdConflictError,
  not_found: client.NotFoundError,
  too_early: client.TooEarlyError,
  verdict_conflict: client.VerdictConflictError,
  timeout: client.TimeoutError,
});
const EFFECT = "INSERT INTO effects (kind, producer, consumer, id, payload, attempt) VALUES ($1, $2, $3, $4, $5, $6)";

const [mode, connectionString, slots = "8"] = process.argv.slice(2);
const concurrency = Number(slots);
const pool = new pg.Pool({ connectionString, max: concurrency });
const postack = new Postack(pool);

async function post(request: Request, payload: unknown): Promise<string> {
  const tx = await pool.connect();
  try {
    await tx.query("BEGIN");
    const receipt = await postack.post(tx, request.consumer, payload, {
      id: request.id,
      type: request.type ?? undefined,
      key: request.key ?? undefined,
      metadata: request.metadata ?? undefined,
      notBefore: request.not_before ?? undefined,
      expiresAt: request.expires_at ?? undefined,
    });
    await tx.query(request.rollback ? "ROLLBACK" : "COMMIT");
    return receipt.id;
  } catch (error) {
    await tx.query("ROLLBACK");
    throw error;
  } finally {
    tx.release();
  }
}

async function perform(request: Request): Promise<unknown> {
  const payload = request.hex === undefined ? request.payload : Buffer.from(request.hex, "hex");
  switch (request.op) {
    case "post":
      return post(request, payload);
    case "wait": {
      const verdict = await postack.wait(request.id, { timeoutMs: request.timeout * 1000 });
      return { ok: verdict.ok, hex: verdict.bytes.toString("hex"), reason: verdict.reason };
    }
    case "cancel":
      return postack.cancel(pool, request.id);
    case "recall":
      return postack.recall(pool, request.id);
    case "answer":
      await postack.answer(pool, request.producer, request.id, request.ok ? ok(payload) : rejected(payload));
      return null;
  }
}

async function call(): Promise<void> {
  for await (const line of createInterface({ input: process.stdin })) {
    if (line.trim() === "") continue;
    try {
      console.log(JSON.stringify({ value: await perform(parseJson(line) as Request) }));
    } catch (error) {
      const kind = KINDS.find(([, Typed]) => error instanceof Typed);
      if (!kind) throw error;
      console.log(JSON.stringify({ error: kind[0] }));
    }
  }
}

async function work(): Promise<void> {
  const stop = new AbortController();
  process.once("SIGTERM", () => stop.abort());
  const worker = postack.worker();

  worker.handle<{ do?: string; seconds?: number } | null>("order", async (tx, { producer, id, payload, bytes, attempt }) => {
    await tx.query(EFFECT, ["posting", producer, "bank", id, bytes, attempt]);
    switch (payload?.do) {
      case "reject":
        return rejected(payload);
      case "reject_and_roll_back":
        return rejected(payload, { rollBack: true });
      case "defer":
        return defer();
      case "fail":
        throw new Error("told to fail");
      case "give_up":
        return giveUp("told to give up");
      case "nothing":
        return undefined as unknown as Outcome;
      case "snooze":
        return snooze(Number(payload.seconds) * 1000);
      case "block":
        await tx.query("SELECT pg_advisory_xact_lock_shared(7)");
        return ok(payload);
      case "swallow":
        await tx.query("SELECT 1/0").catch(() => undefined);
        return ok(payload);
      case "commit":
      case "rollback":
        await tx.query(payload.do);
        return ok(payload);
      default:
        return ok(payload);
    }
  });

  worker.onResult(async (tx, { consumer, id, verdict, attempt }) => {
    await tx.query(EFFECT, ["result", "shop", consumer, id, verdict.bytes, attempt]);
    if (id.startsWith("bad-result")) throw new Error("told to fail");
  });

  await worker.run({ concurrency, signal: stop.signal, graceMs: 5000 });
}

if (mode !== "call" && mode !== "work") throw new Error("usage: scenario.js call DATABASE_URL | work DATABASE_URL CONCURRENCY");
await (mode === "call" ? call() : work());
await pool.end();
