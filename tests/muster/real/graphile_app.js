// graphile_app.js URL install|fill|work: the worker takes one job and keeps it.
const { makeWorkerUtils, run, runMigrations } = require("graphile-worker");

const [connectionString, action] = process.argv.slice(2);

async function fill() {
  const utils = await makeWorkerUtils({ connectionString });
  const dead = await utils.addJob("send", {}, { runAt: new Date(Date.now() + 100_000) });
  await utils.permanentlyFailJobs([dead.id]);
  for (const queueName of ["a", "a", "b", "b", undefined, undefined]) {
    await utils.addJob("send", {}, { queueName, priority: -1 });
  }
  for (const seconds of [-60, 240, 86400]) {
    await utils.addJob("send", {}, { runAt: new Date(Date.now() + seconds * 1000) });
  }
  await utils.release();
}

function work() {
  const send = () => new Promise(() => {});
  return run({ connectionString, noHandleSignals: true, taskList: { send } });
}

const actions = { install: () => runMigrations({ connectionString }), fill, work };
actions[action]();
