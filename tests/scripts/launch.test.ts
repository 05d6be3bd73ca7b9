import assert from 'node:assert/strict';
import { test } from 'node:test';
import { select, splitArguments } from '../../scripts/launch.ts';

const names = ['docker', 'docker-coding', 'dockerfile', 'model/setup', 'vllm'];

test('a name selects itself, its variants and its folder', () => {
  assert.deepEqual(select(names, []), names);
  assert.deepEqual(select(names, ['docker']), ['docker', 'docker-coding']);
  assert.deepEqual(select(names, ['vllm', 'model']), ['model/setup', 'vllm']);
});

test('an unknown name is refused with the list', () => {
  assert.throws(() => select(names, ['vllm', 'dock']), {
    name: 'InputError',
    message: /"dock".*docker, .*vllm/,
  });
});

test("a flag's value is not taken for a name", () => {
  assert.deepEqual(splitArguments(['vllm', '--steps', '3']), { wanted: ['vllm'], flags: ['--steps', '3'] });
});
