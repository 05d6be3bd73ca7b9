/**
 * Peak memory at the limits: one long trajectory, and a full fine-tuning step of a larger model.
 *
 * Method: each runs in a process of its own, in float32 with default settings, on random weights. All of the
 * trajectory but its first 256 tokens is trained. The larger model takes two steps, generation included.
 */
import { measureRatchet, type Job } from './speed/measure.ts';
import { withModel, type Shape } from './speed/shapes.ts';

const WORKLOADS: [string, Shape, Omit<Job, 'model' | 'groups'>][] = [
  [
    'one trajectory of 16,384 tokens',
    '135M',
    { kind: 'update', groupSize: 1, promptTokens: 256, newTokens: 16_128, rounds: 1 },
  ],
  [
    '1 group, 256 + 64 tokens',
    '0.6B',
    { kind: 'step', groupSize: 8, promptTokens: 256, newTokens: 64, rounds: 2 },
  ],
];

for (const [name, shape, settings] of WORKLOADS) {
  const { medianS, peakGb } = await withModel(shape, (model) =>
    measureRatchet({ ...settings, groups: 1, model }),
  );
  console.log(`${shape}, ${name}: ${peakGb.toFixed(2)} GB, ${medianS.toFixed(0)} s`);
}
