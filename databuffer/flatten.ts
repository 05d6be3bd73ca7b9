/** An episode's steps -> contiguous token streams. */
import type { Sample } from '../core/batch.ts';
import { Role } from '../core/messages.ts';
import { sum } from '../core/statistics.ts';
import type { Step } from '../core/trajectory.ts';

/** A sample before an algorithm has said what to learn from it. */
export type Stream = Omit<Sample, 'advantages' | 'weights'>;

/** Steps merge while each prompt extends the stream so far; a break starts a new stream. */
export function flatten(episodeId: string, steps: readonly Step[]): Stream[] {
  const starts = [...steps.keys()].filter((turn) => turn === 0 || !steps[turn]!.continues);
  return starts.map((start, index) =>
    merge(
      starts.length > 1 ? `${episodeId}#${index}` : episodeId,
      steps.slice(start, starts[index + 1]),
      start,
    ),
  );
}

/** 1 for each token that the model wrote, and 0 for the rest. */
export function sampledMask({ roles }: Stream): Float32Array {
  return new Float32Array(roles).map((role) => Number(role === Role.sampled));
}

function merge(id: string, steps: readonly Step[], firstTurn: number): Stream {
  const length = sum(steps.map((step) => step.promptIds.length + step.sampledIds.length));
  const stream = {
    id,
    ids: new Int32Array(length),
    roles: new Uint8Array(length),
    turns: new Int32Array(length),
    samplerLogProbs: new Float32Array(length),
    versions: new Int32Array(length).fill(-1),
  };
  let start = 0;
  for (const [turn, step] of steps.entries()) {
    const sampledStart = start + step.promptIds.length;
    const end = sampledStart + step.sampledIds.length;
    stream.ids.set(step.promptIds, start);
    stream.ids.set(step.sampledIds, sampledStart);
    // A reply that a later prompt repeats is context there: it is trained where it was sampled.
    stream.roles.set(step.promptRoles.map(asContext), start);
    stream.roles.fill(Role.sampled, sampledStart, end);
    stream.turns.fill(firstTurn + turn, start, end);
    stream.samplerLogProbs.set(step.logProbs, sampledStart);
    stream.versions.set(step.versions, sampledStart);
    start = end;
  }
  return stream;
}

function asContext(role: number): number {
  return role === Role.sampled ? Role.assistant : role;
}
