import { mkdirSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';

/** Writes files into a folder that goes when the test ends, and gives a function from a name to its path. */
export function writeFiles(t, files = {}) {
  const dir = realpathSync(mkdtempSync(join(tmpdir(), 'ratchet-files-')));
  t.after(() => rmSync(dir, { recursive: true, force: true }));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(dir, name)), { recursive: true });
    writeFileSync(join(dir, name), content);
  }
  return (name = '') => join(dir, name);
}

export const jsonLines = (...rows) => rows.map((row) => `${JSON.stringify(row)}\n`).join('');
