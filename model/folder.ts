/** Turns `model.path` into a folder on this machine. */
import { existsSync } from 'node:fs';
import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { InputError, messageOf } from '../core/errors.ts';

/** What a model needs beside its weights and config: its tokenizer, template and generation settings. */
export const COMPANION_FILES = [
  'added_tokens.json',
  'chat_template.jinja',
  'chat_template.json',
  'generation_config.json',
  'merges.txt',
  'special_tokens_map.json',
  'tokenizer.json',
  'tokenizer.model',
  'tokenizer_config.json',
  'vocab.json',
];

const HUB_ID = /^\w[\w.-]*\/\w[\w.-]*$/;

/** A folder is used as it is. A Hub id is downloaded into the cache that Hugging Face's other tools share. */
export async function resolveModelFolder(path: string): Promise<string> {
  if (existsSync(join(path, 'config.json'))) return resolve(path);
  if (existsSync(path) || !HUB_ID.test(path)) {
    throw new InputError(
      `model.path: there is no config.json in ${path}. Give a Hugging Face folder or Hub id.`,
    );
  }
  const hub = await import('@huggingface/hub');
  const cache = join(hub.getHFHubCachePath(), hub.getRepoFolderName({ type: 'model', name: path }));
  const offline = /^(1|true|yes|on)$/i.test(process.env.HF_HUB_OFFLINE ?? '');
  const cached = await readFile(join(cache, 'refs', 'main'), 'utf8').catch(() => undefined);
  try {
    if (offline) throw new Error('HF_HUB_OFFLINE is set');
    // A cached model keeps its revision: a resumed run must find the weights that it started from.
    const revision = await download(hub, path, cached);
    await mkdir(join(cache, 'refs'), { recursive: true });
    if (!cached) await writeFile(join(cache, 'refs', 'main'), revision);
    return join(cache, 'snapshots', revision);
  } catch (error) {
    if (cached && existsSync(join(cache, 'snapshots', cached, 'config.json')))
      return join(cache, 'snapshots', cached);
    throw new InputError(
      `model.path: ${path} is not a folder, and could not be downloaded from the Hub (${messageOf(error)}). ` +
        'Check the name, set HF_TOKEN for a gated model, or give a local folder.',
    );
  }
}

async function download(
  hub: typeof import('@huggingface/hub'),
  name: string,
  pinned?: string,
): Promise<string> {
  const access = { hubUrl: process.env.HF_ENDPOINT, accessToken: await accessToken() };
  const revision = pinned ?? (await hub.modelInfo({ ...access, name, additionalFields: ['sha'] })).sha;
  // The library reports each file with console.debug, and standard output is for results.
  const { debug } = console;
  console.debug = console.error;
  try {
    for await (const { path } of hub.listFiles({ ...access, repo: name, revision })) {
      const isNeeded =
        /^(config\.json|model.*\.safetensors(\.index\.json)?)$/.test(path) || COMPANION_FILES.includes(path);
      if (isNeeded) await hub.downloadFileToCacheDir({ ...access, repo: name, revision, path });
    }
  } finally {
    console.debug = debug;
  }
  return revision;
}

/** From the environment, or where `hf auth login` leaves it. */
async function accessToken(): Promise<string | undefined> {
  const home = process.env.HF_HOME ?? join(homedir(), '.cache', 'huggingface');
  const token = process.env.HF_TOKEN ?? (await readFile(join(home, 'token'), 'utf8').catch(() => ''));
  return token.trim() || undefined;
}
