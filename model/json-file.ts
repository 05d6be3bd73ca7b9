import { readFile, writeFile } from 'node:fs/promises';
import { InputError, messageOf } from '../core/errors.ts';

/** Reads one of a model folder's JSON objects. */
export async function readJson(file: string): Promise<Record<string, unknown>> {
  try {
    const json: unknown = JSON.parse((await readFile(file, 'utf8')).replace(/^\uFEFF/, ''));
    if (typeof json !== 'object' || json === null || Array.isArray(json))
      throw new Error('not a JSON object');
    return json as Record<string, unknown>;
  } catch (error) {
    throw new InputError(
      `Cannot read ${file} (${messageOf(error)}). Restore it as UTF-8 JSON, as it was saved.`,
    );
  }
}

export async function writeJson(file: string, json: object): Promise<void> {
  await writeFile(file, `${JSON.stringify(json, null, 2)}\n`, { flush: true });
}
