import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { defineTool, evaluate, train, z } from '../../index.ts';
import { writeFiles } from '../support/files.ts';

const model = { path: 'builtin:tiny' };
const rows = [
  { prompt: 'A', weight: 1 },
  { prompt: 'B', weight: 3 },
];

test('tasks, tools and rewards can be given as values', async (t) => {
  const path = writeFiles(t);
  const tool = defineTool({ name: 'f', description: '', parameters: z.object({}), run: () => '' });
  const result = await train({
    run: { dir: path('run') },
    model,
    data: { train: rows, eval: rows },
    env: { tools: ['builtin:look_up', tool] },
    reward: {
      type: ({ trajectory }) => trajectory.steps[0].sampledIds[0],
      eval_type: ({ metadata }) => metadata.weight,
    },
    renderer: { describe_tools: false },
    rollout: { groups_per_step: 2, group_size: 4, max_new_tokens: 2 },
    train: { steps: 1 },
  });
  assert.deepEqual([result.finished, result.before.reward], [true, 2]);
  assert.ok(result.metrics.at(-1).grad_norm > 0);
  assert.match(readFileSync(path('run/config.json'), 'utf8'), /given in code/);
});

test('so can an environment, and then a row needs no prompt', async () => {
  const environment = {
    restore: 'stateless',
    open: async ({ metadata }) => ({
      messages: [{ role: 'user', content: 'Go.' }],
      tools: [],
      step: async () => ({ messages: [], reward: metadata.weight, done: true }),
    }),
  };
  const recipe = {
    model,
    data: { eval: [{ weight: 5 }] },
    env: { type: environment },
    rollout: { max_new_tokens: 1 },
  };
  assert.equal((await evaluate(recipe)).reward, 5);
});

test("a fault in the user's code is named before any model loads", async (t) => {
  const path = writeFiles(t, { 'code.mts': 'export const seven = 7;' });
  const refuses = (sections, message) =>
    assert.rejects(
      evaluate({
        model: { path: './absent' },
        data: { eval: rows },
        reward: { type: 'random' },
        ...sections,
      }),
      {
        name: 'InputError',
        message,
      },
    );
  await refuses(
    { reward: { type: path('code.mts#six') } },
    /reward\.type: .* no export "six"\. It exports seven/,
  );
  await refuses({ reward: { type: path('code.mts#seven') } }, /Export a function/);
  await refuses({ reward: { type: path('other.ts#seven') } }, /there is no file/);
  await refuses({ env: { tools: [path('code.mts#seven')] } }, /not a tool/);
  await refuses({ env: { tools: ['builtin:look_up', 'builtin:look_up'] } }, /two tools are named look_up/);
  await refuses({ env: { type: path('code.mts#seven') } }, /not an environment/);
});
