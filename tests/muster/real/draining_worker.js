// A Redis list worker on the heartbeat example.

const { setTimeout: sleep } = require("node:timers/promises");
const Redis = require("ioredis");
const { work } = require("../../../infra/examples/heartbeat/heartbeat.js");

const [blocking, client] = [new Redis(process.env.REDIS_URL), new Redis(process.env.REDIS_URL)];

async function run(raw) {
  const task = JSON.parse(raw);
  await sleep(1000 * task.seconds);
  await client.rpush("emails:done", task.id);
  await client.lrem("emails:processing", 1, raw);
}

const take = () => blocking.blmove("emails", "emails:processing", "LEFT", "RIGHT", 0.1);
const stop = new AbortController();
process.on("SIGTERM", () => stop.abort());
work({ take, run, slots: 1, stop: stop.signal }).then(() => process.exit());
