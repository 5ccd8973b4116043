import { InvalidError, printable } from "../errors.js";
import { checkOptions, describe, milliseconds } from "../values.js";

/** `console` fits, and so do pino and winston. It gets text only, never a connection or its settings. */
export interface Logger {
  warn(message: string): void;
}

export interface WorkerOptions {
  /** How long one call of a handler may take. Then its connection is closed, and the attempt fails. 60,000 by default. */
  handlerTimeoutMs?: number | undefined;
  /** Of the handlers' transactions. The database's own by default. With an adapter, the ORM sets it. */
  isolation?: (typeof ISOLATIONS)[number] | undefined;
  /** Hears of failed attempts and outages. `console` by default. */
  logger?: Logger | undefined;
}

export interface RunOptions {
  /** How many handlers run at once, each on a connection from the pool. 8 by default, and at most the pool's `max`. */
  concurrency?: number | undefined;
  /** Drains the worker: it takes nothing more, and `run` returns when the running handlers are done. */
  signal?: AbortSignal | undefined;
  /** How long running handlers get after the signal. Then they roll back, at no cost in attempts. 5,000 by default. */
  graceMs?: number | undefined;
  /** How often to look for work that no notification has announced. 1,000 by default. */
  pollIntervalMs?: number | undefined;
}

export interface RunSettings {
  concurrency: number;
  graceMs: number;
  pollIntervalMs: number;
}

export const ISOLATIONS = ["read committed", "repeatable read", "serializable"] as const;

/** Escapes users' text in each message. Only the frames of a stack keep their line breaks. */
export function escaping(logger: Logger): Logger {
  return { warn: (message) => logger.warn(message.split(/\n(?= {4}at )/).map(printable).join("\n")) };
}

export function runSettings(options: RunOptions, poolSize: number, logger: Logger): RunSettings {
  checkOptions(options, ["concurrency", "signal", "graceMs", "pollIntervalMs"]);
  const { concurrency = Math.min(8, poolSize), graceMs = 5000, pollIntervalMs = 1000 } = options;
  if (!Number.isSafeInteger(concurrency) || concurrency < 1) {
    throw new InvalidError(`concurrency must be a whole number from 1, not ${describe(concurrency)}`);
  }
  if (concurrency > poolSize) {
    logger.warn(`postack: the pool's max is ${poolSize}, so ${poolSize} handlers run at once, not ${concurrency}`);
  }
  return {
    concurrency: Math.min(concurrency, poolSize),
    graceMs: milliseconds(graceMs, "graceMs"),
    pollIntervalMs: milliseconds(pollIntervalMs, "pollIntervalMs", 1),
  };
}
