/** When to stop waiting for a group that holds up a step at the staleness limit. */

/** A group is a straggler once it has run this many times as long as any group that ended. */
const PATIENCE = 4;
const MIN_PATIENCE_MS = 1000;
/** Slow groups that are more common than this are part of the data, and dropping them would bias training. */
const MAX_DROPPED_SHARE = 0.05;

export class Stragglers {
  private longestMs = 0;
  private ended = 0;
  private dropped = 0;

  /** How long a group may run before it is dropped; undefined if it must be waited for. */
  get patienceMs(): number | undefined {
    if (this.dropped > MAX_DROPPED_SHARE * this.ended) return undefined;
    return Math.max(MIN_PATIENCE_MS, PATIENCE * this.longestMs);
  }

  noteEnded(durationMs: number): void {
    this.longestMs = Math.max(this.longestMs, durationMs);
    this.ended++;
  }

  noteDropped(): void {
    this.dropped++;
  }
}
