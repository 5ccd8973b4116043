// Turns an application's values into parameters. What the driver would alter is refused before any statement runs, so
// the caller's transaction stays usable. Limits on length are the database's to check.
import { types } from "node:util";
import { InvalidError } from "./errors.js";
import { isPlainObject, parseJson, writeJson } from "./json.js";

/** An id or a key: a string, such as a UUID, or an integer. It is stored as text. */
export type Id = string | number | bigint;

/** A `Date`, or an RFC 3339 time with its zone, such as `2030-01-31T09:00:00+01:00`. */
export type Time = Date | string;

const RFC_3339 = /^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)$/i;
const LONGEST_TIMER_MS = 2 ** 31 - 1;
const utf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

export function isBytes(value: unknown): value is Uint8Array | ArrayBufferLike {
  return types.isUint8Array(value) || types.isAnyArrayBuffer(value);
}

/** A copy of bytes as they are, and anything else as JSON. */
export function encode(value: unknown, name: string): Buffer {
  if (!isBytes(value)) return Buffer.from(writeJson(value, name));
  return Buffer.from(types.isUint8Array(value) ? value : new Uint8Array(value));
}

export function decode(bytes: Buffer, name: string): unknown {
  try {
    return parseJson(utf8.decode(bytes));
  } catch (cause) {
    const why = cause instanceof InvalidError ? cause.message : "it is not JSON in UTF-8";
    throw new InvalidError(`${name} cannot be read: ${why}`, { cause });
  }
}

export function text(value: unknown, name: string): string {
  if (typeof value !== "string") throw new InvalidError(`${name} must be a string, not ${describe(value)}`);
  if (!value.isWellFormed()) throw new InvalidError(`${name} holds a lone surrogate, which UTF-8 cannot carry`);
  if (value.includes("\0")) throw new InvalidError(`${name} holds a NUL character, which PostgreSQL cannot store`);
  return value;
}

export function identifier(value: unknown, name: string): string {
  if (typeof value === "string") return text(value, name);
  if (typeof value === "bigint" || Number.isSafeInteger(value)) return String(value);
  throw new InvalidError(`${name} must be a string, a safe integer or a bigint, not ${describe(value)}`);
}

export function time(value: unknown, name: string): string {
  const written = types.isDate(value) && !Number.isNaN(value.getTime()) ? value.toISOString() : value;
  if (typeof written === "string" && RFC_3339.test(written)) return written;
  throw new InvalidError(`${name} must be a valid Date, or an RFC 3339 time with a zone, in the years 1 to 9999`);
}

export function strings(value: unknown, name: string): Record<string, string> {
  if (!isPlainObject(value)) throw new InvalidError(`${name} must be a plain object of strings, not ${describe(value)}`);
  return Object.fromEntries(
    Object.entries(value).map(([key, item]) => [text(key, `a name in ${name}`), text(item, `${name}.${key}`)]),
  );
}

/** A span of time for a timer, which would fire at once if it were any longer. */
export function milliseconds(value: unknown, name: string, least = 0): number {
  if (typeof value === "number" && value >= least && value <= LONGEST_TIMER_MS) return value;
  throw new InvalidError(`${name} must be ${least} to ${LONGEST_TIMER_MS} milliseconds, not ${describe(value)}`);
}

/** Refuses a misspelt option, which would otherwise have no effect. */
export function checkOptions<Options>(options: Options, known: readonly (keyof Options & string)[]): void {
  if (!isPlainObject(options)) throw new InvalidError(`the options must be a plain object, not ${describe(options)}`);
  const unknown = Object.keys(options).find((key) => !(known as readonly string[]).includes(key));
  if (unknown !== undefined) throw new InvalidError(`${unknown} is not an option: use ${known.join(", ")}`);
}

export function describe(value: unknown): string {
  if (value === null || value === undefined || typeof value === "number") return String(value);
  return typeof value === "object" ? "an object" : `a ${typeof value}`;
}
