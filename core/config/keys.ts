/** The config's keys, as the schema declares them. */
import { z } from 'zod';
import { nearest } from '../suggest.ts';
import { configSchema } from './schema.ts';

type JsonSchema = z.core.JSONSchema.JSONSchema;

export interface Key {
  /** Dotted, such as `train.lr`. */
  name: string;
  schema: JsonSchema;
}

/** Every section and key. One that several variants of a section declare comes once for each. */
export function listKeys(): Key[] {
  return keysUnder('', z.toJSONSchema(configSchema, { io: 'input', unrepresentable: 'any' }));
}

function keysUnder(prefix: string, section: JsonSchema): Key[] {
  const variants = section.anyOf ?? section.oneOf ?? [section];
  return variants
    .flatMap((variant) => Object.entries(variant.properties ?? {}) as [string, JsonSchema][])
    .flatMap(([name, schema]) => [
      { name: prefix + name, schema },
      ...keysUnder(`${prefix}${name}.`, schema),
    ]);
}

const sectionOf = (name: string) => name.slice(0, name.lastIndexOf('.') + 1);
const leafOf = (name: string) => name.slice(name.lastIndexOf('.') + 1);

/** What to do about a key that the schema refused. */
export function adviseOnKey(unknown: string): string {
  const keys = listKeys();
  const [section, leaf] = [sectionOf(unknown), leafOf(unknown)];
  if (keys.some(({ name }) => name === unknown)) return `It belongs to another ${section}type.`;
  const siblings = keys.filter(({ name }) => sectionOf(name) === section);
  const leaves = [...new Set(siblings.map(({ name }) => leafOf(name)))];

  const slipFor = nearest(leaf, leaves);
  const words = leaf.split('_');
  const hasWords = ({ name }: Key) => words.every((word) => leafOf(name).split('_').includes(word));
  const isDescribed = ({ schema }: Key) => words.length > 1 && schema.description?.includes(words.join(' '));
  const meant =
    keys.find(({ name }) => name === unknown.replace(/[^.]*$/, slipFor ?? leaf)) ??
    keys.find(({ name }) => leafOf(name) === leaf) ??
    siblings.find(hasWords) ??
    siblings.find(isDescribed) ??
    siblings.find(({ name }) => words.includes(leafOf(name)));
  return meant ? `Did you mean ${meant.name}?` : `The keys here are ${leaves.join(', ')}.`;
}
