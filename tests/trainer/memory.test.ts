import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { resolveConfig } from '../../core/config/load.ts';
import { SHAPES } from '../../scripts/bench/speed/shapes.ts';
import { checkMemory } from '../../trainer/memory.ts';
import { scratchDir } from '../support/tiny-model.ts';

process.env.RATCHET_TENSORFLOW = 'cpu';

function check(t, train, model = {}) {
  const path = scratchDir(t);
  writeFileSync(join(path, 'config.json'), JSON.stringify(SHAPES['0.6B']));
  const recipe = { model: { path, ...model }, data: { train: 'tasks.jsonl' }, reward: { type: 'f1' }, train };
  return checkMemory(path, resolveConfig(recipe));
}

test('the estimate covers weights, gradients and moments, and a reference adds one more copy', async (t) => {
  const weights = 4 * 596e6;
  const [plain, withKl] = [
    await check(t, { memory_gb: 99 }),
    await check(t, { memory_gb: 99, kl_coef: 0.1 }),
  ];
  assert.ok(plain > 4 * weights && plain < 16e9);
  assert.ok(Math.abs(withKl - plain - weights) < 1e6);
});

test('a run that will not fit is refused, with settings under which it does', async (t) => {
  await assert.rejects(check(t, { memory_gb: 8 }), {
    name: 'InputError',
    message: /8.0 GB is there.*model.lora.rank=8/,
  });
  assert.ok((await check(t, { memory_gb: 8 }, { lora: { rank: 8 } })) <= 8e9);
  await assert.rejects(check(t, { memory_gb: 2 }), /choose a smaller model.path/);
});
