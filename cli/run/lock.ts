import { closeSync, ftruncateSync, openSync, readFileSync, writeSync } from 'node:fs';
import { constants, hostname } from 'node:os';
import { join } from 'node:path';
import koffi from 'koffi';
import { InputError } from '../../core/errors.ts';

const EXCLUSIVE_WITHOUT_WAITING = 2 | 4;

/**
 * Claims a run folder, and returns the function that frees it. The kernel frees an `flock` when its holder dies, so it
 * is never stale, and it holds across containers and on NFS. A file system without locks goes unguarded.
 */
export function lockFolder(dir: string): () => void {
  const path = join(dir, 'lock');
  const flock = koffi.load(null).func('int flock(int, int)') as (file: number, operation: number) => number;
  const file = openSync(path, 'a');
  if (flock(file, EXCLUSIVE_WITHOUT_WAITING) !== 0 && koffi.errno() === constants.errno.EWOULDBLOCK) {
    closeSync(file);
    const holder = readFileSync(path, 'utf8').trim() || 'another process';
    throw new InputError(`run.dir: ${dir} is in use by ${holder}. Stop that run, or choose another run.dir.`);
  }
  ftruncateSync(file);
  writeSync(file, `process ${process.pid} on ${hostname()}\n`);
  return () => closeSync(file);
}
