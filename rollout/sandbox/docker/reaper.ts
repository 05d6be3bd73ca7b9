/** Labels say whose a container is, so that a run can remove what it left when it was killed, and nothing else. */
import { createHash } from 'node:crypto';
import { existsSync, realpathSync } from 'node:fs';
import { hostname } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import type Docker from 'dockerode';
import { removeContainer } from './client.ts';

export const RUN_LABEL = 'ratchet.run';
export const OWNER_LABEL = 'ratchet.owner';

export function labelsFor(runDir: string) {
  const place = `${hostname()}:${realPath(resolve(runDir))}`;
  return {
    [RUN_LABEL]: createHash('sha256').update(place).digest('hex').slice(0, 16),
    [OWNER_LABEL]: thisProcess(),
  };
}

/** Removes the containers of this run folder whose process has died. A live one may be an `eval` beside a run. */
export async function reap(docker: Docker, runDir: string): Promise<void> {
  const label = [`${RUN_LABEL}=${labelsFor(runDir)[RUN_LABEL]}`];
  const containers = await docker.listContainers({ all: true, filters: { label } });
  const orphans = containers.filter(({ Labels }) => !isAlive(Labels[OWNER_LABEL] ?? ''));
  await Promise.all(orphans.map(({ Id }) => removeContainer(docker.getContainer(Id))));
}

/** The start time tells this process from an earlier one that had its id, as is usual inside a container. */
function thisProcess(): string {
  return `${process.pid}@${Math.round(performance.timeOrigin)}`;
}

function isAlive(owner: string): boolean {
  const pid = Number.parseInt(owner);
  if (pid === process.pid) return owner === thisProcess();
  try {
    return pid > 0 && process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM';
  }
}

/** The same before and after the folder is made. */
function realPath(path: string): string {
  return existsSync(path) ? realpathSync(path) : join(realPath(dirname(path)), basename(path));
}
