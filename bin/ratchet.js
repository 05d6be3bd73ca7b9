#!/usr/bin/env node
// A checkout runs its TypeScript sources, so it is never behind an edit. An installed package runs its build.
import { existsSync } from 'node:fs';

const sources = new URL('../cli/main.ts', import.meta.url);
if (existsSync(sources)) {
  await import('../scripts/bootstrap.js');
  await import(sources.href);
} else {
  await import('../dist/cli/main.js');
}
