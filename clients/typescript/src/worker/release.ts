import { messageOf } from "../errors.js";
import { scalar, type Queryable, type Schema } from "../sql.js";
import { isTransient } from "../sqlstate.js";
import { backOffMs, pause } from "../timing.js";
import type { Logger } from "./options.js";
import type { Job, Release } from "./queues.js";

interface Means {
  db: Queryable;
  schema: Schema;
  logger: Logger;
  closing: AbortSignal;
}

/** Lets a job go that did not commit. Repeating that is safe, since it does nothing once the receipt no longer holds. */
export async function release<Tx>(job: Job<Tx>, how: Release, { db, schema, logger, closing }: Means): Promise<void> {
  const rest = how.kind === "snooze" ? "$2::interval" : how.kind === "escaped" ? "$2::text, has_acted => true" : "$2::text";
  const call = `${schema.qualify(FUNCTIONS[job.kind][how.kind])}($1::text, ${rest})`;
  const argument = how.kind === "snooze" ? `${how.delayMs.toFixed(3)} milliseconds` : how.reason;
  for (let tries = 0; ; tries++) {
    try {
      const state = await scalar(db, call, [job.receipt, argument]);
      if (state === "DEAD_LETTER") logger.warn(`postack: ${job.name} is a dead letter: ${argument}`);
      return;
    } catch (error) {
      if (closing.aborted || !isTransient(error)) {
        logger.warn(`postack: ${job.name} could not be released, and waits for its lease to end: ${messageOf(error)}`);
        return;
      }
      await pause(backOffMs(tries, 50, 1000), closing);
    }
  }
}

const FUNCTIONS = {
  posting: { snooze: "snooze", giveUp: "give_up", escaped: "give_up", fail: "fail", unreadable: "reject_payload" },
  result: { snooze: "snooze", giveUp: "give_up", escaped: "give_up", fail: "fail_result", unreadable: "give_up" },
} as const;
