export { Postack, type PostOptions, type Receipt } from "./postack.js";
export {
  IdConflictError,
  InvalidError,
  NotAllowedError,
  NotFoundError,
  NotInstalledError,
  PostackError,
  TimeoutError,
  TooEarlyError,
  TooLargeError,
  VerdictConflictError,
  type Why,
} from "./errors.js";
export type { Message, Result, Verdict } from "./messages.js";
export { defer, giveUp, ok, rejected, snooze, type Decision, type Outcome } from "./outcomes.js";
export type { Queryable } from "./sql.js";
export type { Id } from "./values.js";
export type { WaitOptions } from "./wait.js";
export type { RunOptions, WorkerOptions } from "./worker/options.js";
export type { Adapter } from "./worker/transaction.js";
export type { Handler, ResultHandler, Worker } from "./worker/worker.js";
