/** Opens the engine that the config names. Each kind is imported only when it is used. */
import type { EngineConfig } from '../../core/config/engine.ts';
import type { Engine, Sampling } from '../../core/engine.ts';
import { InputError } from '../../core/errors.ts';
import type { Model } from '../../model/model.ts';
import { loadTokenizer } from '../../model/tokenizer.ts';

export interface EngineOptions {
  /** The model's folder. Servers are held to its tokenizer. */
  modelDir: string;
  /** Called for the embedded engine only. The caller closes the model. */
  loadModel: () => Promise<Model>;
  /** Needed for `loadWeights` on servers. */
  training?: {
    /** Where weights are written. The servers read them at the same path. */
    exportDir: string;
    /** How training episodes are sampled: a server must give the right log-probs for it. */
    sampling: Sampling;
  };
  /** Told when a server goes or comes. */
  warn?: (message: string) => void;
  /** Ends the wait for the first server. */
  signal?: AbortSignal;
}

export interface OpenedEngine extends Engine {
  /** Figures for the current row of metrics.jsonl. */
  metrics?(): Record<string, number>;
}

/** Refuses an engine that cannot serve a training run. */
export function checkTrainable({ type }: EngineConfig): void {
  if (type !== 'openai') return;
  throw new InputError(
    'engine.type: openai serves for eval only. Training needs token ids, their log-probs and new weights, ' +
      'and a chat API has only messages. Set engine.type to embedded, sglang or vllm.',
  );
}

/** A chat API is no engine: `createChatPolicy` serves for it. */
export async function openEngine(config: EngineConfig, options: EngineOptions): Promise<OpenedEngine> {
  checkTrainable(config);
  if (config.type === 'embedded') {
    const { createEmbeddedEngine } = await import('./embedded/engine.ts');
    return createEmbeddedEngine(await options.loadModel(), config);
  }
  const { openRemoteEngine } = await import('./remote/engine.ts');
  return openRemoteEngine(config, { ...options, tokenizer: await loadTokenizer(options.modelDir) });
}
