import { distance } from 'fastest-levenshtein';

/** The one of `names` that `given` most looks like a slip for, if any. */
export function nearest(given: string, names: readonly string[]): string | undefined {
  const plain = (name: string) => name.toLowerCase().replace(/[-_]/g, '');
  const ranked = names
    .map((name) => ({ name, edits: distance(plain(given), plain(name)) }))
    .sort((a, b) => a.edits - b.edits);
  const allowedEdits = Math.min(given.length - 1, Math.max(2, given.length / 3));
  return ranked.find(({ edits }) => edits <= allowedEdits)?.name;
}

/** A sentence to append to an error: the nearest of `names`, or nothing. */
export function suggest(given: string, names: readonly string[]): string {
  const name = nearest(given, names);
  return name === undefined ? '' : ` Did you mean ${name}?`;
}
