/** Loads what a config names as `./file.ts#export`. */
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { parseReference } from './config/sources.ts';
import { InputError, messageOf } from './errors.ts';
import { isRecord } from './json.ts';

/** The export that `reference` names. `key` says in errors where the reference was given. */
export async function importReference(reference: string, key: string): Promise<unknown> {
  const parts = parseReference(reference);
  if (!parts) throw new InputError(`${key}: ${reference} names no code. Write it as ./file.ts#export.`);
  const { file, name } = parts;
  if (!existsSync(file)) throw new InputError(`${key}: there is no file ${resolve(file)}. Check the path.`);
  const exports = await importFile(file).catch((error: unknown) => {
    throw new InputError(`${key}: ${file} could not be loaded: ${messageOf(error)}`, { cause: error });
  });
  if (exports[name] !== undefined) return exports[name];
  const names = Object.keys(exports).join(', ') || 'nothing';
  throw new InputError(`${key}: ${file} has no export "${name}". It exports ${names}; put one after the #.`);
}

/** Files are loaded once for the process, so that tools and rewards that share one also share its state. */
async function importFile(file: string): Promise<Record<string, unknown>> {
  await import('./typescript-loader.ts');
  const exports = (await import(pathToFileURL(file).href)) as Record<string, unknown>;
  // Outside a package of type module, a file is compiled to CommonJS, and its exports arrive wrapped.
  return isRecord(exports.default) && exports.default.__esModule ? exports.default : exports;
}
