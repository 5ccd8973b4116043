import { InvalidError } from "./errors.js";
import { checkOptions, describe, encode, text, time, type Time } from "./values.js";

/** A verdict that is yet to be stored: what `ok` and `rejected` return. */
export interface Decision {
  readonly kind: "ok" | "rejected";
  /** The answer, as it will be stored. */
  readonly bytes: Buffer;
  /** Whether the handler's writes are undone. */
  readonly rollBack: boolean;
}

/** What a handler returns. */
export type Outcome =
  | Decision
  | { readonly kind: "defer"; readonly until: string | null }
  | { readonly kind: "snooze"; readonly delayMs: number }
  | { readonly kind: "giveUp"; readonly reason: string };

const LONGEST_SNOOZE_MS = 366 * 86_400_000;
const BRAND = Symbol.for("postack.outcome");

/** The verdict OK. It commits with the handler's writes. */
export function ok(answer?: unknown): Decision {
  return branded({ kind: "ok", bytes: encodeAnswer(answer), rollBack: false });
}

/** The verdict REJECTED. The handler's writes commit with it, unless `rollBack` is set, as it must be after an SQL error. */
export function rejected(answer?: unknown, options: { rollBack?: boolean } = {}): Decision {
  checkOptions(options, ["rollBack"]);
  return branded({ kind: "rejected", bytes: encodeAnswer(answer), rollBack: options.rollBack ?? false });
}

/** Commits the handler's writes, and leaves the verdict to `answer`. Unanswered at `until`, the posting is a dead letter. */
export function defer(until?: Time): Outcome {
  return branded({ kind: "defer", until: until === undefined ? null : time(until, "until") });
}

/** Rolls back, and has the message handled again after the delay. It costs no attempt. */
export function snooze(delayMs: number): Outcome {
  if (!Number.isFinite(delayMs) || delayMs > LONGEST_SNOOZE_MS) {
    throw new InvalidError(`the delay must be a number of milliseconds, at most a year, not ${describe(delayMs)}`);
  }
  return branded({ kind: "snooze", delayMs: Math.max(delayMs, 0) });
}

/** Rolls back, and makes the message a dead letter at once. */
export function giveUp(reason: string): Outcome {
  return branded({ kind: "giveUp", reason: text(reason, "the reason") });
}

export function isOutcome(value: unknown): value is Outcome {
  return typeof value === "object" && value !== null && BRAND in value;
}

/** The arguments `ok` and `result` of the SQL functions that take a verdict. */
export function verdictValues(decision: unknown): [boolean, Buffer] {
  if (isOutcome(decision) && "bytes" in decision) return [decision.kind === "ok", decision.bytes];
  throw new InvalidError("the verdict must be ok(…) or rejected(…)");
}

function encodeAnswer(answer: unknown): Buffer {
  return answer === undefined ? Buffer.alloc(0) : encode(answer, "answer");
}

/** The brand tells an outcome from a row of the application's that happens to have a `kind`. */
function branded<Made extends Outcome>(outcome: Made): Made {
  return Object.defineProperty(outcome, BRAND, {});
}
