// Two real SGLang servers and the real router. The tests share them, and run in order.
import assert from 'node:assert/strict';
import { after, before, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import * as contract from '../support/engine-contract.ts';
import { startRouter, startSglang } from '../support/model-servers.ts';
import { assertClose } from '../support/tiny-model.ts';

const servers = [];
const configOf = ({ url }) => ({ type: 'sglang', urls: [url] });

before(async () => {
  const dir = await contract.tinyDir();
  servers.push(await startSglang(dir), await startSglang(dir));
  await Promise.all(servers.map((server) => server.ready()));
});
after(() => Promise.all(servers.map((server) => server.kill())));

test("log-probs are the trainer's after each update, with top-p and top-k too", (t) =>
  contract.checkGeneration(t, configOf(servers[0]), { temperature: 0.7, topP: 0.9, topK: 20 }));

test('a turn that updates interrupt goes on from the same token', (t) =>
  contract.checkInterruption(t, configOf(servers[0])));

test('an aborted request keeps its tokens', (t) => contract.checkAbort(t, configOf(servers[0])));

test('a server with another tokenizer is refused', (t) => contract.checkTokenizer(t, configOf(servers[0])));

test('a server that a killed run left paused is taken over', async (t) => {
  const headers = { 'content-type': 'application/json' };
  const paused = await fetch(`${servers[1].url}/pause_generation`, { method: 'POST', headers, body: '{}' });
  assert.ok(paused.ok);
  const engine = await contract.openServers(t, configOf(servers[1]));
  assert.equal((await engine.score(contract.PROMPT)).length, contract.PROMPT.length - 1);
});

test('a run through the router updates both servers', async (t) => {
  const router = await startRouter(servers);
  t.after(() => router.kill());
  await router.ready();
  await t.test('an interrupted turn', (t) => contract.checkInterruption(t, configOf(router)));

  const { rows, finalDir } = await contract.trainOnServers(t, configOf(router), {
    rollout: { mode: 'april', max_concurrent: 64 },
    train: { steps: 3 },
  });
  assert.equal(rows.at(-1)['engine/servers_up'], 2);
  const expected = await (await contract.trainerOf(t, finalDir)).weights(0).logProbs(contract.PROMPT, 1);
  for (const server of servers) {
    const engine = await contract.openServers(t, configOf(server));
    assertClose(await engine.score(contract.PROMPT), expected, 1e-3, `the log-probs of ${server.url}`);
  }
});

test('a run learns, and loses no episode when a server is killed and restarted', async (t) => {
  const [victim] = servers;
  let restarted;
  const onStep = async (row) => {
    if (row.step === 2) restarted = contract.restartSoon(victim);
    // The last steps wait for the server, so that it takes part again.
    if (row.step >= 24 && row['engine/servers_up'] < 2) await restarted.then(() => sleep(3000));
  };
  const config = { type: 'sglang', urls: servers.map(({ url }) => url) };
  const { rows, curve } = await contract.trainOnServers(t, config, { onStep });
  assert.ok(rows.some((row) => row['engine/servers_up'] === 1));
  assert.equal(rows.at(-1)['engine/servers_up'], 2);
  contract.assertLearned(curve);
});
