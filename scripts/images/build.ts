/** One task's image: a base image, the repository as it was at the base commit, and its installation. */
import { execFile } from 'node:child_process';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import type Docker from 'dockerode';
import type { Instance } from '../../rollout/envs/coding/instance.ts';
import { finishProgress } from '../../rollout/sandbox/docker/client.ts';

export interface BuildOptions {
  baseImage: string;
  /** The URL or folder under which each task's `repo` is found. */
  repos: string;
  /** For tasks with no `install_command` of their own. */
  install?: string;
  workdir: string;
}

/** Returns the image's name. */
export async function buildImage(docker: Docker, instance: Instance, options: BuildOptions): Promise<string> {
  const { repo, install_command: ownInstall } = instance.task.metadata;
  if (typeof repo !== 'string') throw new Error('it has no repo.');
  const install = typeof ownInstall === 'string' ? ownInstall : options.install;
  const name = imageName(instance.task.id);
  const context = await mkdtemp(join(tmpdir(), 'ratchet-image-'));
  try {
    await fetchCommit(`${options.repos}/${repo}`, instance.baseCommit, join(context, 'repo'));
    const dockerfile = [
      `FROM ${options.baseImage}`,
      `WORKDIR ${options.workdir}`,
      'COPY repo .',
      install ? `RUN ${JSON.stringify(['/bin/sh', '-ec', install])}` : '',
    ];
    await writeFile(join(context, 'Dockerfile'), dockerfile.join('\n'));
    const files = { context, src: ['Dockerfile', 'repo'] };
    await finishProgress(docker, await docker.buildImage(files, { t: name, forcerm: true }));
    return name;
  } finally {
    await rm(context, { recursive: true, force: true });
  }
}

/** The id goes in the tag, which allows more than a name does. */
function imageName(id: string): string {
  const tag = id.replace(/[^\w.-]|^[.-]/g, (character) => `_${character.charCodeAt(0).toString(16)}`);
  return `ratchet-task:${tag}`;
}

/** Fetches the commit and its past. A clone would bring its future too, and with that the fix. */
async function fetchCommit(source: string, commit: string, folder: string): Promise<void> {
  const env = { ...process.env, GIT_TERMINAL_PROMPT: '0' };
  const git = (...args: string[]) => promisify(execFile)('git', args, { env });
  await git('init', '--quiet', '--template=', folder);
  await git(
    '-C',
    folder,
    'fetch',
    '--quiet',
    '--',
    source.includes(':') ? source : resolve(source),
    `${commit}:refs/heads/base`,
  );
  await git('-C', folder, 'checkout', '--quiet', 'base');
  await rm(join(folder, '.git/FETCH_HEAD'), { force: true });
}
