/** How much arithmetic a job needs, and how fast this machine does it at best. */
import * as tf from '@tensorflow/tfjs';
import { readArchitecture } from '../../../model/architecture.ts';
import { projections } from '../../../model/parameters.ts';
import { Device } from '../../../model/runtime/device.ts';
import type { Job } from './measure.ts';

/** The FLOPs of the weight products, with each shared token counted once. Attention is left out. */
export async function jobFlops(job: Job): Promise<number> {
  const architecture = await readArchitecture(job.model);
  const layerWeights = projections(architecture).reduce(
    (total, { inputs, outputs }) => total + inputs * outputs,
    0,
  );
  const newTokens = job.groups * job.groupSize * job.newTokens;
  const headTokens = job.turns ? newTokens / 2 : newTokens;
  const tokens = job.groups * job.promptTokens + newTokens;
  const forward = 2 * (layerWeights * tokens + architecture.vocabSize * architecture.hiddenSize * headTokens);
  return forward * { decode: 1, update: 3, step: 4 }[job.kind];
}

/** The FLOPs a second of the fastest of ten large float32 products. */
export async function productRate(): Promise<number> {
  const size = 2048;
  const device = await Device.open('float32');
  const [factor, product] = [device.variable([size, size]), device.variable([size, size])];
  await device.runOnce(() => factor.assign(tf.fill([size, size], 0.5)));
  const multiply = await device.compile({}, () => product.assign(tf.matMul(factor.read(), factor.read())));
  let fastestMs = Infinity;
  for (let round = 0; round < 10; round++) {
    const startMs = performance.now();
    await multiply({});
    fastestMs = Math.min(fastestMs, performance.now() - startMs);
  }
  await device.close();
  return (2 * size ** 3) / (fastestMs / 1000);
}
