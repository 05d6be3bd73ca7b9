import assert from 'node:assert/strict';
import { test } from 'node:test';
import { call, setUp, toolOf } from './support.ts';

const SCRIPT = ['1', '2', '3'];
const few_shot = [
  { role: 'user', content: 'E' },
  { role: 'assistant', content: 'no' },
];
const withoutSpans = (trajectory) => ({ ...trajectory, spans: [] });

/** Sums the model's numbers, and is done after three. */
function summing(restore, start = 0) {
  const counts = { steps: 0, open: 0 };
  function open(_task, { seed, snapshot }) {
    const state = structuredClone(snapshot) ?? { sum: seed + start, turns: 0 };
    counts.open++;
    return {
      messages: [{ role: 'user', content: 'Count.' }],
      step({ content }) {
        counts.steps++;
        state.sum += Number(content);
        return {
          messages: [{ role: 'user', content: `${state.sum}` }],
          reward: state.sum,
          done: ++state.turns === 3,
        };
      },
      snapshot: () => state,
      close: () => counts.open--,
    };
  }
  return { counts, environment: { restore, open }, env: { few_shot } };
}

async function playAndResume(restore, { keep, script = SCRIPT.slice(keep), start }) {
  const { environment, env } = summing(restore);
  const first = await setUp(SCRIPT, { environment, env });
  const whole = await first.play();
  const { counts, ...options } = summing(restore, start);
  const second = await setUp(script, options);
  let restarts = 0;
  const resumed = await second.play({ resumeFrom: first.turns.slice(0, keep), onRestart: () => restarts++ });
  assert.equal(counts.open, 0);
  return { first, second, whole, resumed, restarts, steps: counts.steps };
}

for (const restore of ['snapshot', 'replay']) {
  test(`${restore}: an episode resumed after any turn equals one that ran through`, async () => {
    for (const keep of [1, 2, 3]) {
      const { first, second, whole, resumed, restarts, steps } = await playAndResume(restore, { keep });
      assert.equal(whole.reward, 6 + 8 + 11);
      assert.deepEqual(withoutSpans(resumed), withoutSpans(whole));
      const asked = ({ promptIds, seed }) => ({ promptIds, seed });
      assert.deepEqual(second.requests.map(asked), first.requests.slice(keep).map(asked));
      assert.deepEqual(
        second.turns.map((turn) => turn.messages),
        first.turns.slice(keep).map((turn) => turn.messages),
      );
      assert.deepEqual([restarts, steps], [0, restore === 'replay' ? 3 : 3 - keep]);
    }
  });
}

test('an episode restarts if its environment cannot be restored, or replays differently', async () => {
  const restarted = await playAndResume('restart', { keep: 2, script: SCRIPT });
  assert.deepEqual([restarted.restarts, restarted.resumed.reward], [1, 25]);
  const diverged = await playAndResume('replay', { keep: 2, script: SCRIPT, start: 1 });
  assert.deepEqual([diverged.restarts, diverged.resumed.reward], [1, 28]);
});

test('a finished tool call is not made again, and limits count the turns before the crash', async () => {
  const paid = [];
  const options = { tools: [toolOf('pay', () => paid.push(1))], rollout: { max_turns: 3 } };
  const first = await setUp(
    [call('pay', {}), call('pay', {}), () => Promise.reject(new Error('crash'))],
    options,
  );
  await assert.rejects(first.play(), /crash/);
  const { endReason, steps } = await (
    await setUp([call('pay', {})], options)
  ).play({ resumeFrom: first.turns });
  assert.deepEqual([endReason, steps.length, paid.length], ['max_turns', 3, 3]);
});
