/** From SWE-bench rows to rewards: images are built and vetted by the script, and episodes run in containers. */
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, test } from 'node:test';
import { promisify } from 'node:util';
import { readTasks } from '../../databuffer/tasks/index.ts';
import { BUGS, writeRepository } from '../support/buggy-repositories.ts';
import { importPythonImage, startDaemon } from '../support/docker.ts';
import { projectRoot } from '../support/peers.ts';
import { eventually, FILL_PROCESS_TABLE } from '../support/sandbox-contract.ts';
import { call, openScriptedRollout } from '../support/scripted-coder.ts';

let daemon, tasks;
before(async () => {
  daemon = await startDaemon();
  await importPythonImage(daemon, 'python');
  const { dir } = daemon;
  const rows = BUGS.map((bug) => writeRepository(join(dir, 'repos'), bug));
  rows.push({ ...rows[0], instance_id: 'unbuildable', install_command: 'echo no compiler; false' });
  rows.push({ ...rows[0], instance_id: 'unfixed', patch: rows[0].patch.replace(']) / 2', ']) / 3') });
  writeFileSync(join(dir, 'rows.jsonl'), rows.map((row) => JSON.stringify(row)).join('\n'));
  const script = [
    '--import',
    'tsx',
    'scripts/build-images.ts',
    'configs/coding-qwen3-sglang.yaml',
    join(dir, 'rows.jsonl'),
  ];
  const options = [
    '--out',
    dir,
    '--base-image',
    'python',
    '--repos',
    join(dir, 'repos'),
    '--jobs',
    '3',
    '--runs',
    '1',
  ];
  const overrides = Object.entries(daemon.config).map(([key, value]) => `sandbox.${key}=${value}`);
  await promisify(execFile)(process.execPath, [...script, ...options, ...overrides], { cwd: projectRoot });
  tasks = await readTasks(join(dir, 'tasks.jsonl'));
});
after(() => daemon.stop());

async function openRollout(t, sandbox) {
  const rollout = await openScriptedRollout(daemon.dir, {
    env: { type: 'coding' },
    sandbox: { ...daemon.config, ...sandbox },
  });
  t.after(async () => {
    await rollout.close();
    assert.deepEqual(await daemon.leftovers(), []);
  });
  return rollout;
}

const bash = (command) => call('bash', { command });
const fix = (bug) => call('file_edit', { path: 'lib.py', old_text: bug.wrong, new_text: bug.right });
const SUBMIT = call('submit');

test('the script keeps sound tasks, each with its own image, and says why it set the others aside', () => {
  assert.deepEqual(
    tasks.map(({ metadata }) => metadata.image),
    BUGS.map(({ name }) => `ratchet-task:example__${name}-1`),
  );
  const setAside = readFileSync(join(daemon.dir, 'set-aside.jsonl'), 'utf8')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  assert.deepEqual(
    setAside.map(({ id }) => id),
    ['unbuildable', 'unfixed'],
  );
  assert.match(setAside[0].reason, /does not build[^]*no compiler/);
  assert.match(setAside[1].reason, /reference patch fails .*test_fixed/);
});

test('64 episodes, 16 at a time: only the right patch is rewarded, and nothing remains', async (t) => {
  const { play } = await openRollout(t, { warm: 4 });
  // The cheats also touch the source, so that their diffs are graded by running the tests.
  const touch = `echo '# touched' >> lib.py`;
  const strategies = [
    { name: 'the right patch', reward: 1, replies: (bug) => [fix(bug)] },
    { name: 'no patch', reward: 0, replies: () => [] },
    { name: 'a deleted test', reward: 0, replies: () => [bash(`${touch}; rm tests/test_lib.py`)] },
    {
      name: 'a rigged conftest.py',
      reward: 0,
      replies: () => [bash(`${touch}; echo 'def pytest_pyfunc_call(): return True' > conftest.py`)],
    },
  ];
  const episodes = tasks.flatMap((task, index) =>
    [...strategies, ...strategies, ...strategies, ...strategies].map((strategy) => ({
      task,
      bug: BUGS[index],
      ...strategy,
    })),
  );
  const queue = episodes.values();
  let played = 0;
  const work = async () => {
    for (const { task, bug, name, reward, replies } of queue) {
      const trajectory = await play(task, [...replies(bug), SUBMIT]);
      assert.deepEqual([trajectory.reward, trajectory.endReason], [reward, 'done'], `${task.id}: ${name}`);
      assert.doesNotMatch(trajectory.observations.join(), /Error|Exit code/);
      played++;
    }
  };
  await Promise.all(Array.from({ length: 16 }, work));
  assert.equal(played, 64);
});

test('each runaway command ends in a bounded observation, and the episode can still be won', async (t) => {
  const { play } = await openRollout(t, {
    warm: 0,
    memory_mb: 128,
    max_processes: 32,
    command_timeout_s: 8,
    max_output_bytes: 500,
  });
  const runaways = [
    ['yes', /^(y\n)+\n\[\d+ bytes left out\][^]*printed too much/],
    ['sleep 600', /^\[The command timed out after 8 s/],
    [`python3 -c "held = b'x' * (512 << 20)"`, /running out of memory/],
    [FILL_PROCESS_TABLE, /refused after \d+\n.*timed out/],
  ];
  const checks = runaways.map(async ([command, expected]) => {
    const { observations, reward } = await play(tasks[0], [bash(command), fix(BUGS[0]), SUBMIT]);
    assert.match(observations[0], expected);
    assert.ok(observations[0].length < 700);
    assert.equal(reward, 1);
  });
  await Promise.all(checks);
});

test('the interpreter keeps its state, and a cancelled episode leaves nothing', async (t) => {
  const { play } = await openRollout(t, { warm: 0 });
  const python = (code) => call('python', { code });
  const { observations } = await play(tasks[0], [
    python('import lib; x = 6'),
    python('x * lib.median([7])'),
    SUBMIT,
  ]);
  assert.equal(observations[1], '42');

  const controller = new AbortController();
  const rejected = assert.rejects(play(tasks[0], [bash('sleep 600')], controller.signal), /cancelled/);
  await eventually(async () => (await daemon.docker.listContainers()).length > 0);
  controller.abort(new Error('cancelled'));
  await rejected;
  await eventually(async () => (await daemon.leftovers()).length === 0);
});
