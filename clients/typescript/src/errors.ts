import { inspect } from "node:util";

/** The base of postack's errors. If the database raised it, `cause` is the driver's error. */
export class PostackError extends Error {
  override name = "PostackError";

  constructor(message = "", options?: ErrorOptions) {
    super(printable(message), options);
  }
}

/** A value breaks a limit, or cannot be carried whole. */
export class InvalidError extends PostackError {
  override name = "InvalidError";
}

/** A payload or an answer is larger than the participant allows. */
export class TooLargeError extends PostackError {
  override name = "TooLargeError";
}

/** The id was posted before with other content. */
export class IdConflictError extends PostackError {
  override name = "IdConflictError";
}

/** The outbox or the inbox holds no such posting. */
export class NotFoundError extends PostackError {
  override name = "NotFoundError";
}

/** The posting is not deferred yet. Its handler may have yet to commit, so try again. */
export class TooEarlyError extends PostackError {
  override name = "TooEarlyError";
}

/** The posting has another verdict or answer already. */
export class VerdictConflictError extends PostackError {
  override name = "VerdictConflictError";
}

/** What holds a posting up. */
export interface Why {
  /** A stable name, such as `no_producer`. Later versions may add more. */
  readonly code: string;
  readonly sentence: string;
  readonly remedy: string;
}

/** A wait, a call of `why` or a handler ran out of time. */
export class TimeoutError extends PostackError {
  override name = "TimeoutError";
  /** Set by `wait`, unless the posting is unknown or the database did not tell in time. */
  readonly why: Why | null;

  constructor(message?: string, options: ErrorOptions & { why?: Why | null } = {}) {
    super(message, options);
    this.why = options.why ?? null;
  }
}

/** The message has passed to another worker, so this attempt cannot commit. */
export class LeaseLostError extends PostackError {
  override name = "LeaseLostError";
}

/** The role lacks a grant. */
export class NotAllowedError extends PostackError {
  override name = "NotAllowedError";
}

/** The schema is missing, or older than this client needs. */
export class NotInstalledError extends PostackError {
  override name = "NotInstalledError";
}

/** The text of whatever was thrown, in a form that the database can store. */
export function messageOf(error: unknown): string {
  // Node reports a host that refuses on all of its addresses with an empty message.
  if (error instanceof AggregateError && !error.message) return error.errors.map(messageOf).join("; ");
  const text = error instanceof Error ? error.message || error.name : typeof error === "string" ? error : inspect(error);
  return text.toWellFormed().replaceAll("\0", " ");
}

/** Escapes control and bidirectional characters, with which users' text could forge or reorder a line. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu, (control) => {
    const hex = control.charCodeAt(0).toString(16);
    return control === "\n" ? "\\n" : hex.length > 2 ? `\\u${hex.padStart(4, "0")}` : `\\x${hex.padStart(2, "0")}`;
  });
}
