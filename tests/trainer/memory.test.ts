import assert from 'node:assert/strict';
import { test } from 'node:test';
import { loadConfig } from '../../core/config/load.ts';
import { SHAPES } from '../../scripts/bench/speed/shapes.ts';
import { checkMemory } from '../../trainer/memory.ts';
import { writeFiles } from '../support/files.ts';

process.env.RATCHET_TENSORFLOW = 'cpu';

async function check(t, ...overrides) {
  const path = writeFiles(t, {
    'config.json': JSON.stringify(SHAPES['0.6B']),
    'tasks.jsonl': '',
    'run.yaml': '{model: {path: .}, data: {train: tasks.jsonl}, reward: {type: f1}}',
  });
  return checkMemory(path(), await loadConfig(path('run.yaml'), overrides));
}

test("the estimate covers weights, gradients, moments and the engine's copy; a reference adds one more", async (t) => {
  const weights = 4 * 596e6;
  const plain = await check(t, 'train.memory_gb=99');
  assert.ok(plain > 5 * weights && plain < 8 * weights);
  assert.ok(Math.abs((await check(t, 'train.memory_gb=99', 'train.kl_coef=0.1')) - plain - weights) < 1e6);
});

test('a run that will not fit is refused, with settings under which it does', async (t) => {
  const { name, message } = await check(t, 'train.memory_gb=9').catch((error) => error);
  assert.equal(name, 'InputError');
  const [, settings] = /9.0 GB is there. With (.*model.lora.rank=8) it needs/.exec(message);
  assert.ok((await check(t, 'train.memory_gb=9', ...settings.split(' '))) <= 9e9);
  await assert.rejects(check(t, 'train.memory_gb=2'), /choose a smaller model.path/);
});
