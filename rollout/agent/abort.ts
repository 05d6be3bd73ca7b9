/** Settles as `work` does, or rejects with the signal's reason as soon as that fires: user code may ignore signals. */
export function unlessAborted<T>(work: T | Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason as Error);
    if (signal.aborted) abort();
    signal.addEventListener('abort', abort, { once: true });
    Promise.resolve(work)
      .finally(() => signal.removeEventListener('abort', abort))
      .then(resolve, reject);
  });
}

/** A signal that fires with `parent`, or when the time is up. `clear` must be called once it is not needed. */
export function withDeadline(parent: AbortSignal, delayMs: number): { signal: AbortSignal; clear(): void } {
  if (delayMs === Infinity) return { signal: parent, clear() {} };
  const controller = new AbortController();
  const follow = () => controller.abort(parent.reason);
  const timer = setTimeout(
    () => controller.abort(new Error('The episode is out of time.')),
    Math.max(0, delayMs),
  );
  if (parent.aborted) follow();
  parent.addEventListener('abort', follow, { once: true });
  return {
    signal: controller.signal,
    clear() {
      clearTimeout(timer);
      parent.removeEventListener('abort', follow);
    },
  };
}
