// One `postack dev`, with a producer and a consumer. Applications connect with the documented grants and no more.
import { execFile, spawn, type ChildProcess } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { promisify } from "node:util";
import pg from "pg";
import { Postack } from "postack";

const binary = process.env.POSTACK_BIN ?? "postack";
const children: ChildProcess[] = [];
const pools: pg.Pool[] = [];
process.on("exit", () => children.forEach((child) => child.kill("SIGINT")));

const servers = await startServers();

export const shop = await side("shop", servers.databases.shop);
export const bank = await side("bank", servers.databases.bank);

const instance = ["--nats-url", servers.nats_url, "--log-level", "off", "--max-attempts", "2", "--retry-base", "10ms"];
start(["producer", ...instance], shop.ownerUrl);
// No lease runs out because the machine is slow. A test of renewals asks for `shortLeases`.
start(["consumer", ...instance, "--handler", "pull", "--lease", "5m"], bank.ownerUrl);

export function newPool(config: pg.PoolConfig): pg.Pool {
  const pool = new pg.Pool(config);
  pools.push(pool);
  return pool;
}

/** Installs a participant that no instance serves, in a further schema of the shop's database. */
export async function migrate(participant: string, schema: string): Promise<void> {
  const env = { ...process.env, POSTACK_DATABASE_URL: shop.ownerUrl };
  await promisify(execFile)(binary, ["migrate", "--participant", participant, "--schema", schema], { env });
}

export async function stopServers(): Promise<void> {
  // A test that failed may still hold a connection, so nothing waits for the pools.
  for (const pool of pools) void pool.on("error", () => undefined).end();
  for (const child of children.toReversed()) {
    if (child.kill("SIGINT")) await once(child, "exit");
  }
}

function start(args: string[], databaseUrl?: string) {
  const env = { ...process.env, POSTACK_DATABASE_URL: databaseUrl };
  const child = spawn(binary, args, { env, stdio: ["ignore", "pipe", "inherit"] });
  children.push(child);
  return child;
}

async function startServers(): Promise<{ databases: { shop: string; bank: string }; nats_url: string }> {
  const dev = start(["dev", "--json", "--log-level", "error"]);
  await once(dev, "spawn").catch((cause: unknown) => {
    throw new Error("set POSTACK_BIN to the path of the postack binary", { cause });
  });
  for await (const line of createInterface({ input: dev.stdout })) return JSON.parse(line) as never;
  throw new Error("postack dev ended before it printed its URLs");
}

async function side(name: string, ownerUrl: string) {
  const owner = newPool({ connectionString: ownerUrl });
  const role = `${name}_app`;
  await owner.query(`CREATE ROLE ${role} LOGIN; GRANT CREATE ON SCHEMA public TO ${role};
    SELECT postack.grant_to('${role}', 'poster', 'worker')`);
  const url = Object.assign(new URL(ownerUrl), { username: role }).href;
  const pool = newPool({ connectionString: url });
  await pool.query("CREATE TABLE effects (id text)");
  return { owner, ownerUrl, url, pool, postack: new Postack(pool) };
}
