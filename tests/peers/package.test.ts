// Ratchet as a user's dependency: packed, installed outside the checkout with install scripts on, and run on an empty cache.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, before, test } from 'node:test';
import { promisify } from 'node:util';
import { projectRoot } from '../support/peers.ts';

const project = mkdtempSync(join(tmpdir(), 'ratchet-user-'));
const ratchet = join(project, 'node_modules/.bin/ratchet');
const env = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(NODE_TEST|npm_config_local)/.test(name)),
  ),
  RATCHET_CACHE: join(project, 'cache'),
  RATCHET_TENSORFLOW: 'cpu',
  DOCKER_HOST: `unix://${project}/no-docker.sock`,
};
const run = (program, args, options = {}) =>
  promisify(execFile)(program, args, { cwd: project, env, ...options });

let refusedDownloads = 0;
const closedNetwork = createServer((socket) => {
  refusedDownloads++;
  socket.destroy();
});

before(async () => {
  await run('npm', ['pack', '--ignore-scripts=false', '--pack-destination', project], { cwd: projectRoot });
  const tarball = readdirSync(project).find((file) => file.endsWith('.tgz'));
  writeFileSync(join(project, 'package.json'), '{ "type": "module", "private": true }');
  await once(closedNetwork.listen(0, '127.0.0.1'), 'listening');
  // Every download that an install script would try goes here.
  const mirror = `http://127.0.0.1:${closedNetwork.address().port}/`;
  await run('npm', ['install', `./${tarball}`, '--ignore-scripts=false', '--prefer-offline', '--no-audit'], {
    env: { ...env, TFJS_NODE_CDN_STORAGE: mirror, npm_config_nodedir: join(project, 'no-headers') },
  });
});

after(() => {
  closedNetwork.close();
  rmSync(project, { recursive: true, force: true });
});

test("the installation survives the failure of tfjs-node-gpu's install script", () => {
  assert.ok(refusedDownloads > 0);
  assert.equal(existsSync(join(project, 'node_modules/@tensorflow/tfjs-node-gpu')), false);
  assert.ok(existsSync(ratchet));
});

test('it imports as a library, with types, and without setting TensorFlow up', async () => {
  const code = `const { train, loadConfig } = await import('ratchet-rl'); console.log(typeof train, typeof loadConfig);`;
  const { stdout } = await run(process.execPath, ['--input-type=module', '-e', code]);
  assert.equal(stdout, 'function function\n');
  assert.ok(existsSync(join(project, 'node_modules/ratchet-rl/dist/index.d.ts')));
  assert.equal(existsSync(env.RATCHET_CACHE), false);
});

test('two first uses at once set TensorFlow up once, and both compute', async () => {
  const results = await Promise.all([run(ratchet, ['doctor']), run(ratchet, ['doctor'])]);
  for (const { stdout } of results) assert.match(stdout, /^ok +device +CPU/m);
  const progress = results.map(({ stderr }) => stderr).join('');
  assert.equal(progress.match(/^Unpacking/gm).length, 1);
  assert.equal(progress.match(/^Compiling/gm).length, 1);
});

test('the packaged quickstart trains', async () => {
  const recipe = 'node_modules/ratchet-rl/configs/quickstart.yaml';
  await run(ratchet, ['train', recipe, 'run.dir=run', 'train.steps=1', 'train.sft.steps=12']);
  assert.ok(existsSync(join(project, 'run/final/config.json')));
});
