import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { test } from 'node:test';
import { jsonLines, writeFiles } from '../support/files.ts';
import { projectRoot } from '../support/peers.ts';

function ratchet(args, { nodeFlags = [], ...options } = {}) {
  const command = [...nodeFlags, join(projectRoot, 'bin/ratchet.js'), ...args];
  return spawnSync(process.execPath, command, { encoding: 'utf8', ...options });
}

const rowsOf = ({ stdout }) =>
  stdout
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
const quickstart = join(projectRoot, 'configs/quickstart.yaml');

test('config prints JSON, and loads neither TensorFlow nor Docker', (t) => {
  const spy = 'process.on("exit", () => console.error(Object.keys(require.cache).join("\\n")));';
  const nodeFlags = ['--require', writeFiles(t, { 'spy.cjs': spy })('spy.cjs')];
  const { status, stdout, stderr } = ratchet(['config', quickstart, 'train.lr=1e-6'], { nodeFlags });
  assert.deepEqual([status, JSON.parse(stdout).train.lr], [0, 0.000001]);
  assert.match(stderr, /commander/);
  assert.doesNotMatch(stderr, /tensorflow|dockerode/);
});

test('bad input gives exit code 2 and one message, on standard error', () => {
  const { status, stdout, stderr } = ratchet(['train', quickstart, 'train.step=1']);
  assert.deepEqual([status, stdout], [2, '']);
  assert.equal(stderr, 'train.step=1: unknown key train.step. Did you mean train.steps?\n');
  assert.equal(ratchet(['grade', 'rows.jsonl']).status, 2);
});

test('tasks prints each task', () => {
  const result = ratchet(['tasks', '-', '--label-key', 'gold'], {
    input: jsonLines({ question: 'Q', gold: 2, level: 1 }),
  });
  assert.deepEqual(rowsOf(result), [{ id: '0', prompt: 'Q', label: 2, metadata: { level: 1 } }]);
});

test('grade scores each row in order, and names a row that it cannot score', () => {
  const input = jsonLines(
    { response: 'It is 4.', label: '#### 4' },
    { response: '5', label: 4 },
    { response: '5' },
  );
  const result = ratchet(['grade', '--reward', 'gsm8k', '-'], { input });
  assert.deepEqual(
    rowsOf(result).map(({ reward }) => reward),
    [1, 0],
  );
  assert.equal(result.status, 2);
  assert.match(result.stderr, /:3: there is no label/);
});

for (const type of ['module', 'commonjs']) {
  test(`a reward of the user's own loads from TypeScript in a package of type ${type}`, (t) => {
    const path = writeFiles(t, {
      'package.json': JSON.stringify({ type }),
      'rows.jsonl': jsonLines({ response: 'abc', metadata: { scale: 2 } }, { response: 'abc' }),
      'reward.ts': `
        import { type RewardInput, z } from 'ratchet-rl';
        export const length = async ({ response, metadata }: RewardInput) => response.length * z.number().parse(metadata.scale);`,
    });
    const result = ratchet(['grade', '--reward', './reward.ts#length', 'rows.jsonl'], { cwd: path() });
    assert.equal(result.stdout, '{"reward":6,"parts":{}}\n', result.stderr);
    assert.equal(result.status, 1);
    assert.match(result.stderr, /rows\.jsonl:2: the reward .* failed/);
  });
}
