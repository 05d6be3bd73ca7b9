import type { Message } from '../../core/messages.ts';

const LONGEST_CYCLE_TURNS = 3;

/** Notices when the same few actions keep getting the same results. */
export class LoopDetector {
  /** The latest turns, newest first. */
  readonly #recent: string[] = [];
  /** At index i, how many turns in a row have equalled the one i + 1 turns before. */
  readonly #echoes = new Array<number>(LONGEST_CYCLE_TURNS).fill(0);

  /** `repeats` is how often a cycle must come to be a loop; 0 never finds one. */
  constructor(private readonly repeats: number) {}

  get isLooping(): boolean {
    return this.repeats > 0 && this.#echoes.some((count, index) => count >= (index + 1) * (this.repeats - 1));
  }

  add(reply: Message, results: readonly Message[]): void {
    // What is said beside a call does not make it another action.
    const action = reply.tool_calls?.map((call) => call.function) ?? reply.content;
    const turn = JSON.stringify([action, results.map(({ content }) => content)]);
    this.#recent.forEach((earlier, index) => {
      this.#echoes[index] = earlier === turn ? this.#echoes[index]! + 1 : 0;
    });
    this.#recent.unshift(turn);
    this.#recent.splice(LONGEST_CYCLE_TURNS);
  }
}
