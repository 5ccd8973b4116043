import type { PoolClient } from "pg";
import { PostackError } from "../errors.js";
import { ignore } from "../pool.js";

const ENDS_TRANSACTION = /^\s*(commit|end|abort|rollback)\b(?!\s+((work|transaction)\s+)?to\b)/i;

/**
 * A connection, lent to a handler for as long as it runs. A statement that came later would commit by itself, or with
 * another job. That takes no more than a `Promise.all` of which one part throws while another goes on.
 */
export class Loan {
  /** What the handler, or the ORM, gets in place of the connection. */
  readonly connection: PoolClient;
  /** Whether the handler has sent COMMIT or ROLLBACK. It is all there is to go by once the connection is gone. */
  wasEndedByHandler = false;
  /** Whether the ORM has sent its COMMIT or ROLLBACK. */
  wasEndedByOrm = false;
  #allows: "all" | "the end" | "nothing" = "all";

  constructor(client: PoolClient) {
    const send = client.query.bind(client) as (...args: unknown[]) => unknown;
    const query = (...args: unknown[]): unknown => {
      if (this.#admit(textOf(args[0]))) return send(...args);
      const error = new PostackError("the handler's transaction is over: await every query before the handler returns");
      const callback = args.at(-1);
      if (typeof callback === "function") process.nextTick(callback, error);
      else if (isSubmittable(args[0])) throw error;
      else return Promise.reject(error);
      return undefined;
    };
    this.connection = new Proxy(client, {
      get: (target, name): unknown => (name === "query" ? query : name === "release" ? ignore : Reflect.get(target, name)),
    });
  }

  /** Says what gets through from now on. "The end" is one COMMIT or ROLLBACK, for the ORM. */
  allow(what: "the end" | "nothing"): void {
    this.#allows = what;
  }

  #admit(text: string): boolean {
    const isEnd = ENDS_TRANSACTION.test(text);
    if (this.#allows === "all") {
      this.wasEndedByHandler ||= isEnd;
      return true;
    }
    if (this.#allows === "nothing" || !isEnd || this.wasEndedByOrm) return false;
    this.wasEndedByOrm = true;
    return true;
  }
}

function textOf(query: unknown): string {
  const text = typeof query === "object" && query !== null && "text" in query ? query.text : query;
  return typeof text === "string" ? text : "";
}

function isSubmittable(query: unknown): boolean {
  return typeof query === "object" && query !== null && "submit" in query;
}
