import * as tf from '@tensorflow/tfjs';
import { perTerm, type Batch, type MicroBatch } from '../core/batch.ts';
import type { UpdateConfig } from '../core/config/update.ts';
import type { Model } from '../model/model.ts';
import { differentiate } from '../model/runtime/autodiff.ts';
import type { Program, Tensors } from '../model/runtime/device.ts';
import { after, rawOp } from '../model/runtime/ops.ts';
import { VariableSet } from '../model/runtime/variable-set.ts';
import { computeLoss } from './loss.ts';
import { shouldRecompute } from './memory.ts';
import { forwardPass, PASS_INPUTS, passInputs } from './passes.ts';

const INPUTS = {
  ...PASS_INPUTS,
  ...perTerm(() => ['float32', 'targets'] as const),
  samples: ['int32', 'targets'],
  samplerLogProbs: ['float32', 'targets'],
  advantages: ['float32', 'targets'],
  onPolicy: ['float32'],
} as const;

interface Variant {
  withReference: boolean;
  recompute: boolean;
}

/** Adds up the gradient of a batch's loss on the device, one micro-batch at a time. */
export class Gradients {
  readonly sums: VariableSet;
  private readonly variants = new Map<string, Program<typeof INPUTS, Record<string, tf.Tensor>>>();
  private clearSums!: Program<object, object>;
  private measure!: Program<object, { norm: tf.Tensor }>;

  private constructor(
    private readonly model: Model,
    private readonly config: UpdateConfig,
    private readonly reference?: VariableSet,
  ) {
    this.sums = new VariableSet(model.device, model.trainable.shapes);
  }

  static async create(model: Model, config: UpdateConfig, reference?: VariableSet): Promise<Gradients> {
    const gradients = new Gradients(model, config, reference);
    const sums = [...gradients.sums.variables.values()];
    gradients.clearSums = await model.device.compile({}, () => sums.forEach((sum) => sum.release()));
    gradients.measure = await model.device.compile({}, () => {
      const halvedSquares = sums.map((sum) => rawOp('L2Loss', [sum.read()]));
      return { norm: tf.addN(halvedSquares).mul(2).sqrt() };
    });
    await gradients.clear();
    return gradients;
  }

  /** Adds one micro-batch's gradient, and gives its share of the batch's metrics. */
  async add(microBatch: MicroBatch, batch: Batch): Promise<Record<string, number>> {
    const { tree, targets } = microBatch;
    const program = await this.variant({
      withReference: this.reference !== undefined && batch.tokenCounts.kl > 0,
      recompute: shouldRecompute(this.model.architecture, this.config, tree.ids.length),
    });
    const metrics = await program({
      ...passInputs(this.model.device, microBatch, batch.temperature),
      ...perTerm((term) => targets.weights[term].map((weight) => weight && weight / batch.tokenCounts[term])),
      samples: targets.samples,
      samplerLogProbs: targets.samplerLogProbs,
      advantages: targets.advantages,
      onPolicy: Number(batch.onPolicy),
    });
    return Object.fromEntries(Object.entries(metrics).map(([name, [value]]) => [name, value!]));
  }

  async norm(): Promise<number> {
    return (await this.measure({})).norm[0]!;
  }

  async clear(): Promise<void> {
    await this.clearSums({});
  }

  private async variant(variant: Variant) {
    const key = JSON.stringify(variant);
    if (!this.variants.has(key)) {
      this.variants.set(
        key,
        await this.model.device.compile(INPUTS, (inputs) => this.record(inputs, variant)),
      );
    }
    return this.variants.get(key)!;
  }

  private record(inputs: Tensors<typeof INPUTS>, { withReference, recompute }: Variant) {
    const { model } = this;
    const referenceLogProbs = withReference
      ? forwardPass(model.decoder(this.reference!.readAll()), inputs).logProbs
      : undefined;
    const parameters = model.trainable.readAll();
    const pass = after(referenceLogProbs ? [referenceLogProbs] : [], () =>
      forwardPass(model.decoder(parameters), inputs, { parameters: [...parameters.values()], recompute }),
    );

    const { logProbs } = pass;
    const weights = perTerm((term) => inputs[term]);
    let metrics!: ReturnType<typeof computeLoss>;
    const loss = differentiate([logProbs], () => {
      metrics = computeLoss({ ...inputs, logProbs, referenceLogProbs, weights }, this.config);
      return metrics.loss;
    });

    const sums = [...this.sums.variables.values()];
    pass.backward(loss.backward(tf.scalar(1))[0]!, (parameter, gradient) => {
      sums[parameter]!.assign(gradient.add(sums[parameter]!.read()));
    });
    return { ...metrics, entropy: pass.entropies.mul(weights.policy).sum() };
  }
}
