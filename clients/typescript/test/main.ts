// All tests run in this one process, so that they share one set of servers.
import { after, describe } from "node:test";
import { stopServers } from "./servers.js";

const SUITES = ["values", "posting", "testing", "worker", "transaction", "faults", "kysely", "tracing", "examples"];

describe("postack", { timeout: 900_000 }, async () => {
  after(stopServers);
  for (const name of SUITES) await import(`./${name}.test.js`);
});
