import { InvalidError, messageOf } from "./errors.js";
import { decode } from "./values.js";

/** What a posting holds, on either side. */
export interface Posting<Payload = unknown> {
  readonly id: string;
  readonly type: string | null;
  readonly key: string | null;
  readonly metadata: Readonly<Record<string, string>>;
  /** The payload as JSON, parsed when it is first read. Nothing checks that it fits `Payload`. */
  readonly payload: Payload;
  /** The payload as it was posted. */
  readonly bytes: Buffer;
  /** When it was first posted. */
  readonly inceptionDatum: Date;
}

interface Delivery {
  /** Counts from 1. */
  readonly attempt: number;
  readonly replays: number;
  /** The same in every attempt. Pass it on to whatever the handler calls outside its transaction. */
  readonly idempotencyKey: string;
  /** Aborts once the attempt can no longer commit: at the time-out, the end of the grace, or the loss of the lease. */
  readonly signal: AbortSignal;
}

/** What a handler gets. */
export interface Message<Payload = unknown> extends Posting<Payload>, Delivery {
  readonly producer: string;
  readonly expiresAt: Date | null;
}

/** What the result handler gets: a posting of this participant's, with its verdict. */
export interface Result<Payload = unknown, Answer = unknown> extends Posting<Payload>, Delivery {
  readonly consumer: string;
  readonly verdict: Verdict<Answer>;
}

export interface Verdict<Answer = unknown> {
  readonly ok: boolean;
  /** The answer as JSON, parsed when it is first read. It is undefined if the answer is empty. */
  readonly answer: Answer | undefined;
  /** The answer as it was given. */
  readonly bytes: Buffer;
  /** Set only on a rejection by postack itself, such as `expired`, `cancelled`, `forced` or `bad_payload`. */
  readonly reason: string | null;
  /** Whether the consumer had kept the verdict only, and not the answer. */
  readonly pruned: boolean;
}

/** The payload of the message in hand is not JSON, so no attempt can read it. */
export class UnreadablePayloadError extends InvalidError {}

/** An application may have its own parsers for times and JSON, so those are read as text. */
export const POSTING_COLUMNS =
  "id, type, key, payload, metadata::text, (extract(epoch FROM inception_datum) * 1000)::text AS posted_ms";

export interface PostingRow {
  id: string;
  type: string | null;
  key: string | null;
  payload: Buffer;
  metadata: string;
  posted_ms: string;
}

export const VERDICT_COLUMNS = "processing, result, reason, result_pruned";

export interface VerdictRow {
  processing: "PENDING" | "OK" | "REJECTED";
  result: Buffer | null;
  reason: string | null;
  result_pruned: boolean;
}

/** Takes the further fields as `more`, because spreading a message would parse its payload. */
export function toPosting<More extends object>(row: PostingRow, more: More): Posting & More {
  let payload: unknown;
  const posting: Posting = {
    id: row.id,
    type: row.type,
    key: row.key,
    metadata: JSON.parse(row.metadata) as Record<string, string>,
    bytes: row.payload,
    inceptionDatum: new Date(Number(row.posted_ms)),
    get payload() {
      try {
        return (payload ??= decode(row.payload, "the payload"));
      } catch (cause) {
        throw new UnreadablePayloadError(messageOf(cause), { cause });
      }
    },
  };
  return Object.assign(posting, more);
}

export function toVerdict(row: VerdictRow): Verdict {
  const bytes = row.result ?? Buffer.alloc(0);
  let answer: unknown;
  return {
    ok: row.processing === "OK",
    bytes,
    reason: row.reason,
    pruned: row.result_pruned,
    get answer() {
      return bytes.length === 0 ? undefined : (answer ??= decode(bytes, "the answer"));
    },
  };
}
