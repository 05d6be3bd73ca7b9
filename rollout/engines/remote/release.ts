/** Weights that have been written for the servers, and the removal of old ones. */
import { randomUUID } from 'node:crypto';
import { mkdir, readdir, rm } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import type { Weights } from '../../../core/engine.ts';
import { type Export, LABEL_PREFIX } from './protocol.ts';

/** All that a server needs to join, long after the trainer has moved on. */
export interface Release extends Export {
  version: number;
  /** The trainer's log-probs of the probe. */
  expected: Float32Array;
}

export interface ReleaseOptions {
  exportDir: string;
  mergesAdapter: boolean;
  explicitHead: boolean;
  probeIds: Int32Array;
}

export async function writeRelease(weights: Weights, options: ReleaseOptions): Promise<Release> {
  // A version can come twice: before and after a warm-up, or in a resumed run.
  const label = `${LABEL_PREFIX}v${weights.version}-${randomUUID().slice(0, 8)}`;
  const dir = resolve(options.exportDir, label);
  const isAdapter = weights.isAdapter && !options.mergesAdapter;
  await mkdir(dir, { recursive: true });
  await (isAdapter
    ? weights.saveAdapter(dir)
    : weights.saveModel(dir, { explicitHead: options.explicitHead }));
  return {
    label,
    dir,
    isAdapter,
    version: weights.version,
    expected: await weights.logProbs(options.probeIds, 1),
  };
}

/** Removes every other release beside this one, those of a killed run too. */
export async function removeOtherReleases({ dir, label }: Release): Promise<void> {
  for (const name of await readdir(join(dir, '..'))) {
    if (name.startsWith(LABEL_PREFIX) && name !== label) {
      await rm(join(dir, '..', name), { recursive: true, force: true });
    }
  }
}
