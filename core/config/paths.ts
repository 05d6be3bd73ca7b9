/**
 * A relative path to an input starts at the config file that holds it; if nothing is there, at the working
 * directory. `run.dir`, and paths on the command line, start at the working directory.
 */
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { isRecord } from '../json.ts';
import type { Layer } from './layers.ts';
import { parseReference } from './sources.ts';

type Anchor = (text: string, dir: string) => string;

const expandHome = (path: string) => path.replace(/^~(?=\/|$)/, homedir());

function anchorFile(path: string, dir: string): string {
  const candidates = [resolve(dir, expandHome(path)), resolve(expandHome(path))];
  // What is not found may be a Hub id or a built-in name, unless it is plainly a path.
  return candidates.find((file) => existsSync(file)) ?? (/^[.~]/.test(path) ? candidates[0]! : path);
}

function anchorCode(text: string, dir: string): string {
  const reference = parseReference(text);
  return reference ? anchorFile(reference.file, dir) + text.slice(reference.file.length) : text;
}

const anchorData: Anchor = (text, dir) => (parseReference(text) ? anchorCode : anchorFile)(text, dir);

const ANCHORS: Record<string, Record<string, Anchor>> = {
  run: { dir: expandHome },
  model: { path: anchorFile },
  data: { train: anchorData, eval: anchorData, sft: anchorData },
  reward: { type: anchorCode, eval_type: anchorCode },
  env: { type: anchorCode, tools: anchorCode },
};

/** A layer's values, with the paths to its inputs made absolute. */
export function anchorPaths({ values, dir }: Layer): Layer['values'] {
  const anchored = { ...values };
  for (const [name, anchors] of Object.entries(ANCHORS)) {
    if (!isRecord(values[name])) continue;
    const section = (anchored[name] = { ...values[name] });
    for (const [key, anchor] of Object.entries(anchors)) {
      const apply = (value: unknown) => (value && typeof value === 'string' ? anchor(value, dir) : value);
      if (key in section)
        section[key] = Array.isArray(section[key]) ? section[key].map(apply) : apply(section[key]);
    }
  }
  return anchored;
}
