// Imported first by every command of a checkout: installs the dependencies, then lets Node load TypeScript.
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { ensureDependencies } from './dependencies.js';

const root = fileURLToPath(new URL('..', import.meta.url));
try {
  await ensureDependencies(root);
} catch (error) {
  console.error(error instanceof Error ? error.message : error);
  process.exit(1);
}

// The sources are compiled with their own settings, whichever folder the command is run from.
const { register } = await import('tsx/esm/api');
register({ tsconfig: join(root, 'tsconfig.json') });
