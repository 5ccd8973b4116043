// JSON that changes nothing on the way. `JSON.stringify` drops or alters what it cannot write, and `JSON.parse` rounds
// large integers.
import { randomUUID } from "node:crypto";
import { InvalidError } from "./errors.js";

const MAX_DEPTH = 500;
const MAY_NOT_FIT = /\d{16}|\d[eE]\+?\d{3}/;
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

/** Like `JSON.parse`, but an integer that a `number` cannot hold exactly becomes a `bigint`. */
export function parseJson(text: string): unknown {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    // The parser's own message quotes the text, which may be secret.
    throw new InvalidError("the text is not JSON");
  }
  if (!MAY_NOT_FIT.test(text)) return value;

  const mark = randomUUID();
  const marked = text.replace(STRING_OR_NUMBER, (token) => {
    if (token.startsWith('"') || Number.isSafeInteger(Number(token))) return token;
    if (/^-?\d+$/.test(token)) return `"${mark}${token}"`;
    if (!Number.isFinite(Number(token))) throw new InvalidError("the JSON holds a number that is too large for a double");
    return token;
  });
  return JSON.parse(marked, (_, item: unknown) =>
    typeof item === "string" && item.startsWith(mark) ? BigInt(item.slice(mark.length)) : item,
  );
}

/** Writes `value` as JSON, or says which part of it JSON cannot hold. `path` names the value in that error. */
export function writeJson(value: unknown, path: string, parents = new Set<object>()): string {
  switch (typeof value) {
    case "boolean":
    case "bigint":
      return String(value);
    case "string":
      return value.isWellFormed() ? JSON.stringify(value) : refuse(path, "a string with a lone surrogate");
    case "number":
      if (!Number.isFinite(value)) return refuse(path, String(value));
      if (Object.is(value, -0)) return "-0.0";
      // Written out in digits, it would pass for an exact integer.
      return Math.abs(value) > Number.MAX_SAFE_INTEGER ? value.toExponential() : String(value);
    case "object": {
      if (value === null) return "null";
      if (parents.has(value)) return refuse(path, "a circular reference");
      if (parents.size >= MAX_DEPTH) throw new InvalidError(`${path.slice(0, 60)}… is nested more than ${MAX_DEPTH} deep`);
      const text = writeObject(value, path, parents.add(value));
      parents.delete(value);
      return text;
    }
    default:
      return refuse(path, value === undefined ? "undefined" : `a ${typeof value}`);
  }
}

/** Whether `value` is an object literal, also one from another realm, such as a test runner's. */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== "object" || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

function writeObject(value: object, path: string, parents: Set<object>): string {
  if (ArrayBuffer.isView(value)) return refuse(path, "binary data");
  if (value instanceof Date && Number.isNaN(value.getTime())) return refuse(path, "an invalid Date");
  if ("toJSON" in value && typeof value.toJSON === "function") {
    return writeJson((value as { toJSON(): unknown }).toJSON(), path, parents);
  }
  if (Array.isArray(value)) {
    if (Object.keys(value).length > value.length) return refuse(path, "an array with named properties");
    return `[${Array.from(value, (item, index) => writeJson(item, `${path}[${index}]`, parents)).join(",")}]`;
  }
  if (!isPlainObject(value)) return refuse(path, `an instance of ${value.constructor.name}`);
  if (Object.getOwnPropertySymbols(value).some((key) => Object.prototype.propertyIsEnumerable.call(value, key))) {
    return refuse(path, "an object with a symbol as a key");
  }
  const fields = Object.entries(value).map(
    ([key, item]) => `${writeJson(key, `a key of ${path}`)}:${writeJson(item, `${path}.${key}`, parents)}`,
  );
  return `{${fields.join(",")}}`;
}

function refuse(path: string, what: string): never {
  throw new InvalidError(`${path} is ${what}, which JSON cannot carry: convert it, or leave it out`);
}
