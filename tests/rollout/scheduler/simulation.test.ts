// Whole runs on a virtual clock. `Simulation.check` holds each of their steps to the invariants.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import fc from 'fast-check';
import { Random } from '../../../core/random.ts';
import { mean } from '../../../core/statistics.ts';
import { fatesIn, logNormal, Simulation, trainedIn } from '../../support/simulation.ts';

/** Flaky engines, a few tasks whose environment is broken, and environments that cannot be restored. */
function faults(seed) {
  const random = new Random(seed);
  return {
    fails: ({ task }) => task.label === 7 || random.uniform() < 0.03,
    canRestore: ({ task }) => task.label % 3 > 0,
  };
}

test('10,000 episodes at once survive failing engines, broken environments and a crash', async () => {
  const flaky = faults(1);
  const simulation = new Simulation({
    rollout: {
      mode: 'april',
      groups_per_step: 250,
      group_size: 8,
      max_concurrent: 10_000,
      max_staleness_steps: 4,
    },
    ...flaky,
    // One of four servers is down for half a second.
    fails: (episode, now) => flaky.fails(episode) || (now > 500 && now < 1000 && episode.seed % 4 === 0),
  });
  const records = [];
  const onStep = (record) => records.push(record);
  await simulation.run({ steps: 6, groups: 1500 }, { onStep, crashAfterMs: 2000 });
  assert.ok(records.length < 6 && simulation.journal.logs.size > 200);
  await simulation.run({ steps: 6, groups: 1500 }, { onStep });

  assert.equal(simulation.mostRunning, 10_000);
  assert.deepEqual(
    records.map(({ position }) => position.step),
    [1, 2, 3, 4, 5, 6],
  );
  assert.equal(fatesIn(records, 'trained').length + fatesIn(records, 'zero_signal').length, 1500);
  assert.deepEqual(new Set(fatesIn(records, 'failed').map(({ taskId }) => taskId)), new Set(['task-7']));
  for (const name of ['episodes/retried', 'episodes/restarted'])
    assert.ok(records.some(({ metrics }) => metrics[name] > 0));
});

test('any settings, faults and crashes keep the invariants, and never deadlock', async () => {
  const rollout = fc.record({
    mode: fc.constantFrom('sync', 'overlap', 'april'),
    groups_per_step: fc.integer({ min: 1, max: 4 }),
    group_size: fc.integer({ min: 2, max: 4 }),
    max_concurrent: fc.constantFrom(1, 3, 8, 64),
    max_staleness_steps: fc.integer({ min: 0, max: 3 }),
    max_retries: fc.integer({ min: 0, max: 1 }),
  });
  const filter = fc.constantFrom('drop', 'refill', 'keep');
  const crashes = fc.array(fc.integer({ min: 0, max: 6000 }), { maxLength: 6 });
  const property = fc.asyncProperty(
    rollout,
    filter,
    crashes,
    fc.nat(),
    async (rollout, filter, crashes, seed) => {
      const simulation = new Simulation({
        rollout,
        algorithm: { zero_signal: filter },
        tasks: 12,
        ...faults(seed),
      });
      const records = [];
      for (const crashAfterMs of [...crashes, undefined]) {
        await simulation.run({ steps: 8 }, { crashAfterMs, onStep: (record) => records.push(record) });
      }
      const counted =
        fatesIn(records, 'trained').length + (filter === 'drop' ? fatesIn(records, 'zero_signal').length : 0);
      assert.equal(counted, 8 * rollout.groups_per_step);
      if (rollout.mode !== 'april') assert.deepEqual(simulation.journal.position.openGroups, []);
    },
  );
  await fc.assert(property, { numRuns: 60, seed: 1 });
});

/** How many values can be reached from `root` through fields, arrays, maps and sets. */
function reachable(root, seen = new Set()) {
  if (typeof root !== 'object' || root === null || seen.has(root)) return 1;
  seen.add(root);
  const children = root instanceof Map || root instanceof Set ? [...root] : Object.values(root);
  return children.reduce((total, child) => total + reachable(child, seen), 1);
}

test('memory is flat over 1,000 steps', async () => {
  setFlagsFromString('--expose-gc');
  const collectGarbage = runInNewContext('gc');
  const rollout = {
    mode: 'april',
    groups_per_step: 2,
    group_size: 4,
    max_concurrent: 24,
    max_staleness_steps: 4,
  };
  const simulation = new Simulation({ rollout, ...faults(2) });
  const [sizes, consumed] = [[], []];
  const onStep = (record) => {
    consumed.push(
      ...record.groups.flatMap((group) => group.trajectories).map((trajectory) => new WeakRef(trajectory)),
    );
    if (record.position.step % 4 === 0) sizes.push(reachable(simulation.scheduler));
  };
  await simulation.run({ steps: 1000 }, { onStep });
  collectGarbage();

  const [early, late] = [mean(sizes.slice(10, 80)), mean(sizes.slice(-70))];
  assert.ok(late < 1.1 * early, `${early} values were held early, and ${late} late`);
  assert.ok(consumed.length > 7000);
  assert.ok(consumed.filter((trajectory) => trajectory.deref()).length <= 16);
});

test('april trains on episodes as long as those of sync, and sooner', async () => {
  const lengthOf = ({ seed }) => logNormal(new Random(seed), 500, 1.2);
  const play = async (mode) => {
    const lengths = new Map();
    const simulation = new Simulation({
      rollout: { mode, groups_per_step: 8, group_size: 4, max_concurrent: 32, max_staleness_steps: 2 },
      algorithm: { zero_signal: 'keep' },
      turnsOf: () => 1,
      turnMs: (episode) => lengths.set(episode.id, lengthOf(episode)).get(episode.id),
    });
    const records = await simulation.records(100);
    const trained = records.flatMap(trainedIn).map(({ episodeId }) => lengths.get(episodeId));
    return { lengths: trained.sort((a, b) => a - b), elapsedMs: simulation.clock.now() };
  };
  const [sync, april] = [await play('sync'), await play('april')];
  for (const quantile of [0.1, 0.5, 0.9, 0.99, 0.998]) {
    const [expected, actual] = [sync, april].map(
      ({ lengths }) => lengths[Math.floor(quantile * lengths.length)],
    );
    assert.ok(Math.abs(actual / expected - 1) < 0.05, `quantile ${quantile} is ${actual}, not ${expected}`);
  }
  assert.ok(april.elapsedMs < sync.elapsedMs / 1.5);
});
