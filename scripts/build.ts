// Compiles the package into dist/. npm runs this before it packs the package or installs it from git.
import { rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { root, runNode } from './launch.ts';

rmSync(join(root, 'dist'), { recursive: true, force: true });
const compiler = createRequire(import.meta.url).resolve('typescript/bin/tsc');
process.exitCode = runNode([compiler, '--project', 'tsconfig.build.json']) ? 0 : 1;
