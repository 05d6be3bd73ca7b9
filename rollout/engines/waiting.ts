/** Waits that leave no timer or listener behind. */
import { setTimeout as sleep } from 'node:timers/promises';

/** Ends early, without an error, when `signal` fires. */
export function pause(seconds: number, signal?: AbortSignal): Promise<void> {
  return sleep(seconds * 1000, undefined, { signal }).catch(() => {});
}

/** Runs `work` with a signal that fires with any of `parents`, or after `seconds`. */
export async function within<Result>(
  seconds: number,
  parents: (AbortSignal | undefined)[],
  work: (signal: AbortSignal) => Promise<Result>,
): Promise<Result> {
  // `AbortSignal.any` would keep every child of a long-lived parent, on Node 20.
  const controller = new AbortController();
  const follow = () => controller.abort(parents.find((parent) => parent?.aborted)?.reason);
  const timer = setTimeout(() => controller.abort(new Error(`no answer in ${seconds} s`)), seconds * 1000);
  for (const parent of parents) parent?.addEventListener('abort', follow);
  if (parents.some((parent) => parent?.aborted)) follow();
  try {
    return await work(controller.signal);
  } finally {
    clearTimeout(timer);
    for (const parent of parents) parent?.removeEventListener('abort', follow);
  }
}

/** Whether `promise` settles within `seconds`. */
export function settlesWithin(seconds: number, promise: Promise<unknown>): Promise<boolean> {
  const settled = Promise.allSettled([promise]).then(() => true);
  return within(seconds, [], (signal) => Promise.race([settled, fired(signal).then(() => false)]));
}

export function fired(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal.aborted) resolve();
    else signal.addEventListener('abort', () => resolve(), { once: true });
  });
}
