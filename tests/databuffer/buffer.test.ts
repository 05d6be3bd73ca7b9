import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { algorithmSchema } from '../../core/config/algorithm.ts';
import { Role } from '../../core/messages.ts';
import { grpoAdvantages } from '../../databuffer/algorithms/grpo.ts';
import { DataBuffer, supervisedBatch } from '../../databuffer/buffer.ts';
import { flatten, sampledMask } from '../../databuffer/flatten.ts';
import { stepMetrics } from '../../databuffer/metrics.ts';
import { taskSource } from '../../databuffer/task-source.ts';
import { stepOf, tasksOf, trajectoryOf } from '../support/trajectories.ts';

function bufferWith({ group_size = 2, temperature = 1, kl_coef = 0, ...algorithm } = {}) {
  const train = { kl_coef, micro_batch_tokens: 100 };
  return new DataBuffer({
    algorithm: algorithmSchema.parse(algorithm),
    rollout: { group_size, temperature },
    train,
  });
}

const recordOf = (step, trajectories, ...others) => ({
  position: { step },
  groups: [{ fate: 'trained', trajectories, errors: [] }, ...others],
});
const targetsOf = (batch, name) => batch.microBatches.flatMap(({ targets }) => [...targets[name]]);

test('GRPO divides by the sample standard deviation', () => {
  const advantages = grpoAdvantages([1, 0, 0, 0]);
  [1.5, -0.5, -0.5, -0.5].forEach((expected, i) => assert.ok(Math.abs(advantages[i] - expected) < 1e-5));
});

test('equal rewards have advantages of exactly 0, whatever binary makes of them', () => {
  assert.deepEqual(grpoAdvantages(Array(8).fill(0.35)), Array(8).fill(0));
  const rewards = fc.double({ min: -1e6, max: 1e6, noNaN: true });
  fc.assert(
    fc.property(rewards, fc.integer({ min: 2, max: 16 }), (reward, size) => {
      assert.equal(bufferWith().judge(Array(size).fill(trajectoryOf(reward))).fate, 'zero_signal');
    }),
  );
});

test('one episode a task is refused with a filter, and keeps its reward without', () => {
  for (const filter of ['drop', 'refill']) {
    assert.throws(() => bufferWith({ group_size: 1, zero_signal: filter }), {
      name: 'InputError',
      message: /rollout\.group_size/,
    });
  }
  const batch = bufferWith({ group_size: 1, zero_signal: 'keep' }).batchOf(recordOf(1, [trajectoryOf(0.5)]));
  assert.deepEqual(targetsOf(batch, 'advantages'), [0.5]);
});

test('only sampled tokens are trained; header, separator and tool result are there once', () => {
  const { template, user, tool } = Role;
  const [stream, ...others] = flatten('e', [
    stepOf([10, 11], [20, 21], { continues: false, roles: [user, template] }),
    stepOf([12, 13, 11], [22], { roles: [template, tool, template], versions: 3 }),
  ]);
  assert.deepEqual(others, []);
  assert.deepEqual([...stream.ids], [10, 11, 20, 21, 12, 13, 11, 22]);
  assert.deepEqual([...sampledMask(stream)], [0, 0, 1, 1, 0, 0, 0, 1]);
  assert.deepEqual([...stream.turns], [0, 0, 0, 0, 1, 1, 1, 1]);
  assert.deepEqual([...stream.versions], [-1, -1, 0, 0, -1, -1, -1, 3]);
  assert.deepEqual(stream.samplerLogProbs, Float32Array.from([0, 0, -20 / 7, -3, 0, 0, 0, -22 / 7]));
});

test('an episode whose history is rewritten trains each reply once, and counts once in its group', () => {
  const rewritten = stepOf([1, 5, 9], [6], { continues: false, roles: [Role.user, Role.sampled, Role.tool] });
  const batch = bufferWith().batchOf(
    recordOf(1, [trajectoryOf(1, [stepOf([1], [5]), rewritten]), trajectoryOf(0, [stepOf([1], [7])])]),
  );
  const advantages = targetsOf(batch, 'advantages').map((advantage) => advantage.toFixed(3));
  const pairs = targetsOf(batch, 'ids').map((id, i) => `${id}: ${advantages[i]}`);
  assert.deepEqual(pairs.sort(), ['5: 0.707', '6: 0.707', '7: -0.707']);
});

test('an episode that pauses after 3 tokens keeps all 5, and masks the old ones on request', () => {
  const record = recordOf(2, [
    trajectoryOf(1, [stepOf([1], [7, 14, 21, 28, 35], { versions: [0, 0, 0, 1, 1] })]),
  ]);
  const batchWith = (mask) =>
    bufferWith({ zero_signal: 'keep', mask_old_tokens: mask, kl_coef: 0.1 }).batchOf(record);
  assert.deepEqual(targetsOf(batchWith(false), 'samplerLogProbs'), [-1, -2, -3, -4, -5]);
  assert.deepEqual(targetsOf(batchWith(true), 'samplerLogProbs'), [-4, -5]);
  assert.deepEqual([...batchWith(true).microBatches[0].tree.ids], [1, 7, 14, 21, 28]);
  assert.deepEqual(batchWith(true).tokenCounts, { policy: 2, kl: 2, crossEntropy: 0 });
  assert.deepEqual([batchWith(false).onPolicy, batchWith(true).onPolicy], [false, true]);
  assert.equal(stepMetrics(record)['staleness/off_policy_share'], 0.6);
});

test('a dropped group is in the mean reward, but not in the batch', () => {
  const dropped = { fate: 'zero_signal', trajectories: [trajectoryOf(1), trajectoryOf(1)], errors: [] };
  const record = recordOf(1, [trajectoryOf(1), trajectoryOf(0)], dropped);
  assert.deepEqual(bufferWith().batchOf(record).tokenCounts, { policy: 2, kl: 0, crossEntropy: 0 });
  assert.equal(stepMetrics(record)['reward/mean'], 0.75);
});

test('a batch has the sampling temperature, and 1 after greedy sampling', () => {
  const temperatureOf = (temperature) => bufferWith({ temperature }).batchOf(recordOf(1, [])).temperature;
  assert.deepEqual([0.7, 0].map(temperatureOf), [0.7, 1]);
});

test('demonstrations are trained by cross-entropy on their replies', () => {
  const batch = supervisedBatch([{ id: 'a', steps: [stepOf([1, 2], [3]), stepOf([4], [5, 6])] }], 100);
  assert.deepEqual(targetsOf(batch, 'ids'), [3, 5, 6]);
  assert.deepEqual(batch.tokenCounts, { policy: 0, kl: 0, crossEntropy: 3 });
});

test('each epoch has every task once, in an order of its own that the seed fixes', () => {
  const epochOf = (seed, epoch) => {
    const episodesOf = taskSource(tasksOf(20), 2, seed);
    return Array.from({ length: 20 }, (_, i) => episodesOf(20 * epoch + i)[0].task.id);
  };
  assert.equal(new Set(epochOf(1, 3)).size, 20);
  assert.deepEqual(epochOf(1, 3), epochOf(1, 3));
  assert.notDeepEqual(epochOf(1, 3), epochOf(1, 4));
  assert.notDeepEqual(epochOf(1, 3), epochOf(2, 3));
});

test('a group shares its environment but not its sampling, and a task that returns gets new seeds', () => {
  const [[a, b], [again]] = [0, 1].map(taskSource(tasksOf(1), 2, 1));
  assert.equal(a.environmentSeed, b.environmentSeed);
  assert.equal(new Set([a.seed, b.seed, again.seed, a.environmentSeed, again.environmentSeed]).size, 5);
});
