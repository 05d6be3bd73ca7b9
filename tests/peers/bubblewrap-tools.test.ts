import assert from 'node:assert/strict';
import { test } from 'node:test';
import { call, setUp, toolOf } from '../rollout/agent/support.ts';

test("a user's tool and reward share the episode's sandbox, which goes with the episode", async (t) => {
  let used;
  const write = toolOf('write', async (_arguments, { sandbox }) => {
    used = sandbox;
    return (await sandbox.exec('echo 0.75 > score && echo written')).stdout;
  });
  const reward = async ({ sandbox }) => Number(await sandbox.readFile('score'));
  const { play, rollout } = await setUp([call('write', {}), 'done'], {
    tools: [write],
    reward,
    sandbox: { type: 'bubblewrap', warm: 0 },
  });
  t.after(() => rollout.close());

  const trajectory = await play();
  assert.equal(trajectory.messages.find(({ role }) => role === 'tool').content, 'written\n');
  assert.equal(trajectory.reward, 0.75);
  await assert.rejects(used.exec('true'));
});
