import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { evaluate, loadConfig, train } from '../../index.ts';
import { writeFiles } from '../support/files.ts';
import { projectRoot } from '../support/peers.ts';

async function trainQuickstart(t, ...overrides) {
  const file = join(projectRoot, 'configs/quickstart.yaml');
  const config = await loadConfig(file, [`run.dir=${writeFiles(t)('run')}`, ...overrides]);
  return { config, ...(await train(config)) };
}

for (const setting of [
  'run.seed=1',
  'run.seed=2',
  'run.seed=3',
  'rollout.mode=overlap',
  'rollout.mode=april',
]) {
  test(`RL lifts the quickstart from at most 0.4 to at least 0.85, with ${setting}`, async (t) => {
    const { config, before, after, modelDir } = await trainQuickstart(t, setting, 'eval.every=0');
    t.diagnostic(`held-out reward ${before.reward} -> ${after.reward}`);
    assert.ok(before.reward <= 0.4 && after.reward >= 0.85);
    assert.ok((await evaluate({ ...config, model: { path: modelDir } })).reward >= 0.85);
  });
}

test('a random reward teaches the quickstart nothing', async (t) => {
  const { metrics } = await trainQuickstart(t, 'reward.type=random');
  const best = Math.max(...metrics.flatMap((row) => row['eval/reward'] ?? []));
  assert.ok(best > 0.1 && best < 0.6, `the best held-out reward is ${best}`);
});
