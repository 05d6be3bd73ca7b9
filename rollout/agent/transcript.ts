import type { Message } from '../../core/messages.ts';
import type { EndReason, Span, Step, Turn } from '../../core/trajectory.ts';
import { LoopDetector } from './loop-detector.ts';

/** A turn's reply, and the environment's answer to it. */
export function partsOf({ messages }: Turn): { reply: Message; results: Message[] } {
  const index = messages.findLastIndex(({ role }) => role === 'assistant');
  return { reply: messages[index]!, results: messages.slice(index + 1) };
}

/** What an episode has done so far. Live turns and those from before a crash are added alike. */
export class Transcript {
  readonly steps: Step[] = [];
  readonly messages: Message[];
  readonly spans: Span[] = [];
  readonly loops: LoopDetector;
  sampledTokens = 0;
  endReason: EndReason | undefined;

  /** A first turn that was saved holds its own opening, which is then used instead of `opening`. */
  constructor(opening: readonly Message[], saved: readonly Turn[], loopRepeats: number) {
    this.loops = new LoopDetector(loopRepeats);
    const [first] = saved;
    this.messages = first ? first.messages.slice(0, -1 - partsOf(first).results.length) : [...opening];
    for (const turn of saved) {
      const { reply, results } = partsOf(turn);
      this.add(turn.step, turn.step.sampledIds.length, reply, results);
      this.spans.push(...turn.spans);
      this.endReason = turn.endReason;
    }
  }

  add(step: Step, sampledTokens: number, reply: Message, results: readonly Message[]): void {
    this.steps.push(step);
    this.messages.push(reply, ...results);
    this.sampledTokens += sampledTokens;
    this.loops.add(reply, results);
  }
}
