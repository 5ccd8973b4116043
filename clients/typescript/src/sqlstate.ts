import * as errors from "./errors.js";

/** The errors that mean something else from one function to the next. */
export type Meanings = Readonly<Record<string, typeof errors.PostackError>>;

/** The SQLSTATE of a database error, also if an ORM has wrapped it. */
export function sqlstate(error: unknown): string | undefined {
  for (let depth = 0; error instanceof Error && depth < 8; depth++, error = error.cause) {
    if ("severity" in error && "code" in error && typeof error.code === "string") return error.code;
  }
  return undefined;
}

/** Whether a concurrent transaction was in the way, so that running this one again may succeed. */
export function isConflict(error: unknown): boolean {
  const code = sqlstate(error);
  return code === "40001" || code === "40P01";
}

/** Whether a statement of postack's is worth repeating: the database was unreachable, stopping, full, read-only or busy. */
export function isTransient(error: unknown): boolean {
  if (error instanceof errors.PostackError || error instanceof TypeError) return false;
  const code = sqlstate(error);
  return code === undefined || /^(08|25006|40|53|55000|55P03|57|58)/.test(code);
}

/** The typed error for a failed call. Any other stays as it is, so that an application's retry logic still knows it. */
export function typed(cause: unknown, meanings: Meanings): unknown {
  const code = sqlstate(cause) ?? "";
  const message = errors.messageOf(cause);
  if (code === "42501") {
    return new errors.NotAllowedError(`${message}: grant the role its part with postack.grant_to`, { cause });
  }
  if (code === "3F000" || code === "42883" || code === "42P01") {
    return new errors.NotInstalledError(`${message}: check the schema's name, and run \`postack migrate\``, { cause });
  }
  // A database that accepts no connections says 55000 too.
  if (code === "55000" && !message.includes("postack: ")) return cause;
  const Typed = meanings[code] ?? (code.startsWith("22") ? errors.InvalidError : COMMON[code]);
  return Typed ? new Typed(message.replace(/^postack: /, ""), { cause }) : cause;
}

const COMMON: Meanings = {
  "54000": errors.TooLargeError,
  "55000": errors.LeaseLostError,
  "55006": errors.TooEarlyError,
  P0002: errors.NotFoundError,
};
