import { setMaxListeners } from "node:events";
import { messageOf } from "../errors.js";
import { ignore } from "../pool.js";
import { isTransient } from "../sqlstate.js";
import { backOffMs, onAbort, pause, unlessAborted } from "../timing.js";
import { Attempt, type AttemptSettings } from "./attempt.js";
import { Connections } from "./connections.js";
import type { RunSettings } from "./options.js";
import type { Job, Queue } from "./queues.js";

/** A take is costly, so it waits this long for half of the slots to be free. */
const GATHER_MS = 5;
/** After the grace, how long the database gets to take back what is left. */
const GIVE_BACK_MS = 5000;

/** One run of a worker: takes as many jobs as there are free slots, and drains at the end. */
export class Dispatcher<Tx> {
  readonly #queues: Queue<Tx>[];
  readonly #attemptSettings: AttemptSettings<Tx>;
  readonly #settings: RunSettings;
  readonly #connections: Connections;
  /** The queues that may hold work, in the order of their turns. */
  readonly #due: Set<Queue<Tx>>;
  readonly #running = new Map<Attempt<Tx>, Promise<void>>();
  readonly #stopping = new AbortController();
  readonly #closing = new AbortController();
  #failure: { error: unknown } | undefined;
  #wake: () => void = ignore;

  constructor(queues: Queue<Tx>[], attemptSettings: AttemptSettings<Tx>, settings: RunSettings) {
    this.#queues = queues;
    this.#attemptSettings = attemptSettings;
    this.#settings = settings;
    this.#due = new Set(queues);
    const channels = queues.map((queue) => queue.channel);
    this.#connections = new Connections(attemptSettings.pool, attemptSettings.schema.name, channels, (channel) => {
      this.#markDue(queues.filter((queue) => queue.channel === channel));
    });
    setMaxListeners(0, this.#closing.signal);
  }

  async run(until: "signal" | "idle", signal: AbortSignal | undefined): Promise<void> {
    const { graceMs, pollIntervalMs } = this.#settings;
    const poll = setInterval(() => this.#markDue(this.#queues), pollIntervalMs);
    onAbort(this.#stopping.signal, () => void this.#drain(graceMs));
    const forget = onAbort(signal, () => this.#stopping.abort());

    const work = (until === "idle" ? this.#workUntilIdle() : this.#workUntilStopped())
      .catch((error: unknown) => this.#fail(error))
      .then(() => Promise.all(this.#running.values()));
    await unlessAborted(work, this.#closing.signal).catch(ignore);

    forget();
    clearInterval(poll);
    this.#closing.abort();
    await this.#connections.close();
    if (this.#failure) throw this.#failure.error;
  }

  async #workUntilStopped(): Promise<void> {
    const { signal } = this.#stopping;
    let hasWorked = false;
    let failures = 0;
    while (!signal.aborted) {
      const [queue] = this.#due;
      if (!queue || this.#freeSlots === 0) {
        await this.#nextEvent();
        continue;
      }
      await this.#gatherSlots();
      try {
        await this.#take(queue);
        hasWorked = true;
        failures = 0;
      } catch (error) {
        // What once worked may work again, as after a password's rotation.
        if (!hasWorked && !isTransient(error)) throw error;
        this.#attemptSettings.logger.warn(`postack: could not take work, and will try again: ${messageOf(error)}`);
        this.#due.add(queue);
        await pause(backOffMs(failures++, 100, 5000), signal);
      }
    }
  }

  async #workUntilIdle(): Promise<void> {
    while (!this.#stopping.signal.aborted) {
      let found = 0;
      for (const queue of this.#queues) found += await this.#take(queue);
      if (found === 0) return;
      await Promise.all(this.#running.values());
    }
  }

  async #gatherSlots(): Promise<void> {
    const deadline = performance.now() + GATHER_MS;
    while (this.#freeSlots < this.#settings.concurrency / 2 && performance.now() < deadline) {
      const timer = setTimeout(() => this.#wake(), deadline - performance.now());
      await this.#nextEvent();
      clearTimeout(timer);
    }
  }

  async #take(queue: Queue<Tx>): Promise<number> {
    const most = Math.min(this.#freeSlots, 1000);
    if (most === 0 || this.#stopping.signal.aborted) return 0;
    // Before the take, so that a notification that arrives meanwhile counts.
    this.#due.delete(queue);
    const jobs = await queue.take(this.#connections.taker, most);
    if (jobs.length === most) this.#due.add(queue);
    for (const job of jobs) this.#start(job);
    return jobs.length;
  }

  #start(job: Job<Tx>): void {
    const attempt = new Attempt(job, this.#attemptSettings, this.#connections);
    if (this.#stopping.signal.aborted) attempt.giveBack({ force: false });
    const done = attempt
      .run(this.#closing.signal)
      .catch((error: unknown) => this.#fail(error))
      .finally(() => {
        this.#running.delete(attempt);
        this.#wake();
      });
    this.#running.set(attempt, done);
  }

  async #drain(graceMs: number): Promise<void> {
    this.#wake();
    for (const attempt of this.#running.keys()) attempt.giveBack({ force: false });
    await pause(graceMs, this.#closing.signal);
    for (const attempt of this.#running.keys()) attempt.giveBack({ force: true });
    await pause(GIVE_BACK_MS, this.#closing.signal);
    this.#closing.abort();
  }

  #fail(error: unknown): void {
    this.#failure ??= { error };
    this.#stopping.abort();
  }

  #markDue(queues: Queue<Tx>[]): void {
    for (const queue of queues) this.#due.add(queue);
    this.#wake();
  }

  /** Resolves when work is announced, a slot is freed, or the worker is to stop. */
  #nextEvent(): Promise<void> {
    return new Promise((resolve) => (this.#wake = resolve));
  }

  get #freeSlots(): number {
    return this.#settings.concurrency - this.#running.size;
  }
}
