/** Token in, token out: sampled ids are appended to the episode's stream, and never decoded and encoded again. */
import type { Engine, Generation } from '../../core/engine.ts';
import { InfrastructureError } from '../../core/errors.ts';
import type { Message, ToolSpec } from '../../core/messages.ts';
import { deriveSeed } from '../../core/random.ts';
import type { Step } from '../../core/trajectory.ts';
import type { CheckedRenderer, Renderer } from '../renderers/types.ts';
import type { Conversation, Policy, Reply, ReplyRequest, Speaker } from './policy.ts';
import { TokenStream } from './token-stream.ts';

/** How many conversations are compared with the model's template, each in its first turns. */
const CHECKED_EPISODES = 4;
const CHECKED_TURNS = 3;

export interface TokenPolicyOptions {
  maxContextTokens?: number | undefined;
  /** Told once if the renderer differs from the model's template. */
  warn?: (message: string) => void;
}

type Prompt = Pick<Step, 'continues' | 'promptIds' | 'promptRoles'>;

/** The prompt for the reply to `messages`: what to append after the last turn's ids if that is safe, else all of it. */
export function nextPrompt(
  renderer: Renderer,
  { history, added }: { history: readonly Message[]; added: readonly Message[] },
  lastSampledIds: Int32Array | undefined,
  tools: readonly ToolSpec[],
): Prompt {
  const bridge = lastSampledIds && renderer.bridge({ history, sampledIds: lastSampledIds }, added, tools);
  const { ids, roles } = bridge ?? renderer.render([...history, ...added], tools);
  return { continues: bridge !== undefined, promptIds: ids, promptRoles: roles };
}

/** Answers conversations with an engine, through a renderer. */
export class TokenPolicy implements Policy {
  readonly contextTokens: number;
  #episodesToCheck = CHECKED_EPISODES;
  #warn: TokenPolicyOptions['warn'];

  constructor(
    readonly engine: Engine,
    readonly renderer: CheckedRenderer,
    { maxContextTokens = Infinity, warn }: TokenPolicyOptions = {},
  ) {
    this.contextTokens = Math.min(engine.contextTokens, maxContextTokens);
    this.#warn = warn;
  }

  join(conversation: Conversation): Speaker {
    const speaker = new TokenSpeaker(this, conversation);
    if (this.#episodesToCheck-- <= 0) return speaker;
    let turn = 0;
    return {
      reply: (request) => {
        if (turn++ < CHECKED_TURNS) this.#checkTemplate(request.messages, conversation.tools);
        return speaker.reply(request);
      },
    };
  }

  #checkTemplate(messages: readonly Message[], tools: readonly ToolSpec[]): void {
    const warning = this.#warn && this.renderer.check(messages, tools);
    if (!warning) return;
    this.#warn?.(warning);
    this.#warn = undefined;
  }
}

class TokenSpeaker implements Speaker {
  readonly #policy: TokenPolicy;
  readonly #conversation: Conversation;
  /** The conversation up to the last reply. */
  readonly #history: Message[] = [];
  #stream = new TokenStream();
  #lastSampledIds: Int32Array | undefined;

  constructor(policy: TokenPolicy, conversation: Conversation) {
    this.#policy = policy;
    this.#conversation = conversation;
    for (const step of conversation.steps) {
      this.#appendPrompt(step);
      this.#stream.append(step.sampledIds);
      this.#lastSampledIds = step.sampledIds;
    }
  }

  async reply(request: ReplyRequest): Promise<Reply | undefined> {
    const { renderer, contextTokens } = this.#policy;
    const { tools } = this.#conversation;
    const prompt = nextPrompt(renderer, this.#split(request.messages), this.#lastSampledIds, tools);
    this.#appendPrompt(prompt);
    const room = contextTokens - this.#stream.length;
    if (room <= 0 && !this.#lastSampledIds) {
      throw new InfrastructureError(
        `The prompt has ${this.#stream.length} tokens, and the context holds only ${contextTokens}. ` +
          "Shorten it, or raise rollout.max_context_tokens or the engine's context.",
      );
    }

    const parts = await this.#sample(request, Math.min(request.maxNewTokens, room));
    const sampled = joinGenerations(parts);
    if (sampled.sampledIds.length === 0) return undefined;
    this.#lastSampledIds = sampled.sampledIds;
    return {
      message: renderer.parse(sampled.sampledIds, tools),
      tokens: { ...prompt, ...sampled },
      length: sampled.sampledIds.length,
      isCutOff: parts.at(-1)?.finish !== 'stop',
    };
  }

  /** Cuts the conversation after the last reply, copying only what is new. */
  #split(messages: readonly Message[]): { history: Message[]; added: Message[] } {
    const end = messages.findLastIndex(({ role }) => role === 'assistant') + 1;
    while (this.#history.length < end) this.#history.push(messages[this.#history.length]!);
    return { history: this.#history, added: messages.slice(end) };
  }

  #appendPrompt({ continues, promptIds }: Prompt): void {
    if (!continues) this.#stream = new TokenStream();
    this.#stream.append(promptIds);
  }

  /** A weight update ends a request with `abort`; the next one goes on from the same token. */
  async #sample({ sampling, ignoreEos, seed, signal }: ReplyRequest, limit: number): Promise<Generation[]> {
    const { engine, renderer } = this.#policy;
    const parts: Generation[] = [];
    for (let count = 0; count < limit && !signal.aborted;) {
      const part = await engine.generate({
        promptIds: this.#stream.view(),
        maxNewTokens: limit - count,
        sampling,
        stopIds: ignoreEos ? [] : renderer.stopIds,
        // A server starts its random stream afresh with each request, so the same seed would repeat its draws.
        seed: count === 0 ? seed : deriveSeed(seed, count),
        affinity: this.#conversation.episode.groupId,
        signal,
      });
      parts.push(part);
      this.#stream.append(part.ids);
      count += part.ids.length;
      if (part.finish !== 'abort') break;
    }
    return parts;
  }
}

function joinGenerations(parts: readonly Generation[]): Pick<Step, 'sampledIds' | 'logProbs' | 'versions'> {
  const length = parts.reduce((total, { ids }) => total + ids.length, 0);
  const joined = {
    sampledIds: new Int32Array(length),
    logProbs: new Float32Array(length),
    versions: new Int32Array(length),
  };
  let offset = 0;
  for (const { ids, logProbs, version } of parts) {
    joined.sampledIds.set(ids, offset);
    joined.logProbs.set(logProbs, offset);
    joined.versions.fill(version, offset, offset + ids.length);
    offset += ids.length;
  }
  return joined;
}
