import type { Batch } from '../core/batch.ts';
import type { UpdateConfig } from '../core/config/update.ts';
import type { Weights } from '../core/engine.ts';
import { buildPrefixTree } from '../core/prefix-tree.ts';
import { Exporter } from '../model/export.ts';
import type { Model } from '../model/model.ts';
import { VariableSet } from '../model/runtime/variable-set.ts';
import { AdamW } from './adamw.ts';
import { Gradients } from './gradients.ts';
import { isolateSample } from './isolate.ts';
import { forwardPass, PASS_INPUTS, passInputs } from './passes.ts';
import { readState, readVariables, writeState } from './state.ts';
import type { Trainer, UpdateResult } from './types.ts';

/** The metrics that every update reports, also one that changes nothing. */
const NO_UPDATE = { loss: 0, grad_norm: 0, mismatch_kl: 0 };

export async function createTrainer(model: Model, config: UpdateConfig): Promise<CompiledTrainer> {
  const { device, trainable } = model;
  // Under LoRA the reference is the base model with frozen adapters, so there is no second model.
  const reference = config.kl_coef > 0 ? new VariableSet(device, trainable.shapes) : undefined;
  if (reference) await device.runOnce(() => reference.assignAll(trainable));
  const gradients = await Gradients.create(model, config, reference);
  const optimiser = await AdamW.create(device, trainable, gradients.sums, config);
  return new CompiledTrainer(model, gradients, optimiser, reference);
}

class CompiledTrainer implements Trainer {
  private rebased = false;
  private readonly exporter: Exporter;
  private scorer?: ReturnType<typeof this.compileScorer>;

  constructor(
    private readonly model: Model,
    readonly gradients: Gradients,
    private readonly optimiser: AdamW,
    private readonly reference?: VariableSet,
  ) {
    this.exporter = new Exporter(model);
  }

  async update(batch: Batch, learningRate: number): Promise<UpdateResult> {
    if (batch.microBatches.length === 0) return { metrics: { ...NO_UPDATE } };
    const metrics = await this.accumulate(batch);
    if (!isFinite(metrics))
      return { metrics: { ...NO_UPDATE }, skipped: { sampleIds: await this.blame(batch) } };
    await this.optimiser.step(learningRate, metrics.grad_norm!);
    return { metrics };
  }

  async rebase(): Promise<void> {
    const { model, reference } = this;
    this.rebased = true;
    await this.optimiser.reset();
    if (reference) await model.device.runOnce(() => reference.assignAll(model.trainable));
  }

  weights(version: number): Weights {
    return {
      version,
      isAdapter: this.model.config.lora !== undefined,
      saveModel: (dir, options) => this.exporter.saveModel(dir, options),
      saveAdapter: (dir) => this.exporter.saveAdapter(dir),
      logProbs: (ids, temperature) => this.logProbs(ids, temperature),
    };
  }

  async saveState(dir: string): Promise<void> {
    await writeState(
      dir,
      { optimiser_steps: this.optimiser.steps, rebased: this.rebased },
      this.storedSets(),
    );
  }

  async loadState(dir: string): Promise<void> {
    const state = await readState(dir);
    await readVariables(dir, this.storedSets(state.rebased));
    this.rebased = state.rebased;
    this.optimiser.steps = state.optimiser_steps;
  }

  private storedSets(rebased = this.rebased): Record<string, VariableSet> {
    const { model, optimiser, reference } = this;
    return {
      weights: model.trainable,
      adam_means: optimiser.means,
      adam_squares: optimiser.squares,
      ...(rebased && reference && { reference }),
    };
  }

  private async accumulate(batch: Batch): Promise<Record<string, number>> {
    await this.gradients.clear();
    const totals: Record<string, number> = {};
    for (const microBatch of batch.microBatches) {
      const metrics = await this.gradients.add(microBatch, batch);
      for (const [name, value] of Object.entries(metrics)) totals[name] = (totals[name] ?? 0) + value;
    }
    return { ...totals, grad_norm: await this.gradients.norm() };
  }

  /** The samples that are not finite on their own; all of them, if only their sum overflows. */
  private async blame(batch: Batch): Promise<string[]> {
    const culprits = [];
    for (const microBatch of batch.microBatches) {
      for (const [sample, id] of microBatch.sampleIds.entries()) {
        const alone = { ...batch, microBatches: [isolateSample(microBatch, sample)] };
        if (!isFinite(await this.accumulate(alone))) culprits.push(id);
      }
    }
    await this.gradients.clear();
    return culprits.length > 0 ? culprits : batch.microBatches.flatMap((microBatch) => microBatch.sampleIds);
  }

  private async logProbs(ids: Int32Array, temperature: number): Promise<Float32Array> {
    if (ids.length < 2) return new Float32Array();
    const { tree, paths } = buildPrefixTree([ids.subarray(0, -1)]);
    const targets = { nodes: paths[0]!, ids: ids.subarray(1) };
    const score = await (this.scorer ??= this.compileScorer());
    return (await score(passInputs(this.model.device, { tree, targets }, temperature)))
      .logProbs as Float32Array;
  }

  private compileScorer() {
    const { model } = this;
    return model.device.compile(PASS_INPUTS, (inputs) => ({
      logProbs: forwardPass(model.decoder(model.trainable.readAll()), inputs).logProbs,
    }));
  }
}

function isFinite(metrics: Record<string, number>): boolean {
  return Object.values(metrics).every(Number.isFinite);
}
