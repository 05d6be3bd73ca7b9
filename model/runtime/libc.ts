/** The few things that the runtime needs of the C library. */
import { closeSync, openSync } from 'node:fs';
import koffi from 'koffi';

const STDERR = 2;

/** A function of glibc, by its C declaration. */
export function libc(declaration: string): (...args: unknown[]) => number {
  return koffi.load('libc.so.6').func(declaration) as (...args: unknown[]) => number;
}

/** TensorFlow prints a notice as it loads, before it has read its log level. A failure to load is still thrown. */
export function withoutStderr<Result>(run: () => Result): Result {
  const redirect = libc('int dup2(int, int)');
  const [original, nowhere] = [libc('int dup(int)')(STDERR), openSync('/dev/null', 'w')];
  redirect(nowhere, STDERR);
  try {
    return run();
  } finally {
    redirect(original, STDERR);
    closeSync(original);
    closeSync(nowhere);
  }
}
