/** What every kind of sandbox must do. Each one needs bash and Python. */
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { InfrastructureError } from '../../core/errors.ts';

export async function eventually(condition) {
  const deadline = Date.now() + 60_000;
  while (!(await condition())) {
    assert.ok(Date.now() < deadline, `never came true: ${condition}`);
    await sleep(50);
  }
}

export function taskWith(sandbox = {}) {
  return { id: 'task', metadata: { sandbox } };
}

/** The live processes in a sandbox whose command line has `text`. */
export async function countProcesses(sandbox, text) {
  const { stdout } = await sandbox.exec(`for p in /proc/[0-9]*; do tr '\\0' ' ' < $p/cmdline; echo; done`);
  return stdout.split('\n').filter((line) => line.includes(text)).length;
}

/** Starts children until it is refused, and never more than 200. */
export const FILL_PROCESS_TABLE = `python3 -c "
import os, time
for count in range(200):
    try:
        if os.fork() == 0:
            os.close(1); os.close(2); time.sleep(600); os._exit(0)
    except OSError:
        print('refused after', count, flush=True); break
time.sleep(600)"`;

/** `openProvider(t, config)` gives a provider that is closed when the test ends. */
export function testSandboxContract(openProvider) {
  const open = async (t, settings = {}, options = {}) =>
    (await openProvider(t, {})).open(taskWith(settings), options);

  test('output is exact, the streams stay apart, and input and exit codes pass through', async (t) => {
    const sandbox = await open(t);
    const clean = { timedOut: false, truncated: false, flooded: false };
    assert.deepEqual(await sandbox.exec('echo hi'), { stdout: 'hi\n', stderr: '', exitCode: 0, ...clean });
    assert.deepEqual(await sandbox.exec('cat; echo é >&2; exit 3', { stdin: 'in' }), {
      stdout: 'in',
      stderr: 'é\n',
      exitCode: 3,
      ...clean,
    });
    assert.equal((await sandbox.exec('exit 4', { stdin: Buffer.alloc(4 << 20) })).exitCode, 4);
    for (const unrunnable of ['echo \0', `echo ${'x'.repeat(200_000)}`]) {
      assert.match((await sandbox.exec(unrunnable)).stderr, /may not hold a NUL byte or exceed/);
    }
  });

  test('files go in and out byte for byte', async (t) => {
    const sandbox = await open(t);
    const bytes = randomBytes(3 << 20);
    await sandbox.writeFile(`-new folder/it's $HOME.bin`, bytes);
    assert.ok(bytes.equals(await sandbox.readFile(`/workspace/-new folder/it's $HOME.bin`)));
    await assert.rejects(sandbox.readFile('absent'), /Cannot read absent: .*No such file/);
    await assert.rejects(sandbox.writeFile('/tmp', 'x'), /Cannot write \/tmp/);
  });

  test("it has no network, no capabilities, and none of the host's files or variables", async (t) => {
    process.env.RATCHET_TEST_HOST_ONLY = 'host';
    const server = createServer((socket) => socket.end()).listen(0, '127.0.0.1');
    t.after(() => server.close());
    await once(server, 'listening');
    const sandbox = await open(t);
    const connect = `python3 -c "import socket; socket.create_connection(('127.0.0.1', ${server.address().port}), 5)"`;
    assert.match((await sandbox.exec(connect)).stderr, /ConnectionRefusedError/);
    assert.equal((await sandbox.exec('tail -n +2 /proc/net/route')).stdout, '');
    assert.doesNotMatch((await sandbox.exec('cat /proc/net/dev')).stdout, /eth|en[ops]/);
    const { stdout: status } = await sandbox.exec('cat /proc/self/status');
    for (const line of [/CapEff:\s0+\n/, /CapBnd:\s0+\n/, /NoNewPrivs:\s1/]) assert.match(status, line);
    assert.doesNotMatch((await sandbox.exec('env')).stdout, /RATCHET_TEST_HOST_ONLY/);
    assert.equal((await sandbox.exec(`test -e '${import.meta.filename}'`)).exitCode, 1);
  });

  test('a task sets its own start command, variables and working directory', async (t) => {
    const provider = await openProvider(t, { env: { KEPT: 'config', REPLACED: 'config' } });
    const start_command = 'echo started > note; (while :; do echo chatter; sleep 1; done) & sleep 601 &';
    const sandbox = provider.open(taskWith({ workdir: '/srv/app', env: { REPLACED: 7 }, start_command }));
    assert.equal(
      (await sandbox.exec('pwd; cat note; echo $KEPT $REPLACED')).stdout,
      '/srv/app\nstarted\nconfig 7\n',
    );
    assert.equal(await countProcesses(sandbox, 'sleep 601 '), 1 + (await countProcesses(sandbox, 'chatter')));
    const broken = provider.open(taskWith({ start_command: 'echo no such service; exit 1' }));
    await assert.rejects(broken.exec('true'), {
      name: 'InfrastructureError',
      message: /start_command failed: no such service/,
    });
  });

  test('a command that times out is dead, with all that it started and nothing else', async (t) => {
    const sandbox = await open(t);
    await sandbox.exec('sleep 500 >/dev/null 2>&1 &');
    const result = await sandbox.exec(`trap '' TERM; echo begun; env -i setsid sleep 600 & sleep 600`, {
      timeoutS: 2,
    });
    assert.deepEqual([result.stdout, result.timedOut, result.exitCode], ['begun\n', true, 137]);
    await eventually(async () => (await countProcesses(sandbox, 'sleep 600')) === 0);
    assert.equal(await countProcesses(sandbox, 'sleep 500'), 1);
  });

  test('an aborted command is dead too', async (t) => {
    const sandbox = await open(t);
    const controller = new AbortController();
    const rejected = assert.rejects(sandbox.exec('sleep 600', { signal: controller.signal }), /enough/);
    await eventually(async () => (await countProcesses(sandbox, 'sleep 600')) > 0);
    controller.abort(new Error('enough'));
    await rejected;
    await eventually(async () => (await countProcesses(sandbox, 'sleep 600')) === 0);
  });

  test('long output keeps its start and end, and endless output is cut off', async (t) => {
    const sandbox = await open(t, { max_output_bytes: 100 });
    const long = await sandbox.exec(`echo first; head -c 100000 /dev/zero | tr '\\0' x; echo last`);
    assert.equal(long.stdout, `first\n${'x'.repeat(44)}\n[99911 bytes left out]\n${'x'.repeat(45)}last\n`);
    assert.deepEqual([long.truncated, long.flooded, long.exitCode], [true, false, 0]);
    const endless = await sandbox.exec('yes');
    assert.deepEqual([endless.flooded, endless.timedOut], [true, false]);
    assert.ok(endless.stdout.length < 200);
  });

  test('running out of memory ends the command, not the sandbox', async (t) => {
    const sandbox = await open(t, { memory_mb: 64 });
    const result = await sandbox.exec(`python3 -c "held = b'x' * (256 << 20); print('got it')"`);
    assert.equal(result.stdout, '');
    assert.notEqual(result.exitCode, 0);
    assert.equal((await sandbox.exec('echo alive')).stdout, 'alive\n');
  });

  test('a full process table is emptied by the timeout, or else before the next command', async (t) => {
    const sandbox = await open(t, { max_processes: 32 });
    const fill = async () => {
      const filler = await sandbox.spawn(FILL_PROCESS_TABLE);
      const [line] = await once(filler.stdout.resume(), 'data');
      assert.ok(Number(/refused after (\d+)/.exec(line)[1]) < 32);
      filler.stderr.resume();
      return filler;
    };
    await (await fill()).kill();
    await eventually(async () => (await countProcesses(sandbox, 'os.fork')) === 0);
    await fill();
    assert.equal((await sandbox.exec('echo alive | cat')).stdout, 'alive\n');
  });

  test('a sandbox ends with its lifetime or its signal, and that is no result of the command', async (t) => {
    const provider = await openProvider(t, {});
    const expiring = provider.open(taskWith({ lifetime_s: 1 })).exec('sleep 600');
    await assert.rejects(
      expiring,
      (error) => error instanceof InfrastructureError && /lifetime_s/.test(error.message),
    );
    const controller = new AbortController();
    const starting = provider.open(taskWith(), { signal: controller.signal }).exec('sleep 600');
    controller.abort(new Error('cancelled'));
    await assert.rejects(starting, /cancelled/);
  });

  test('a sandbox is reused only when it is provably as it was', async (t) => {
    const provider = await openProvider(t, { reuse: true, warm: 1, start_command: 'echo once >> log' });
    const identify = async (sandbox) => (await sandbox.exec(`cut -d' ' -f22 /proc/1/stat`)).stdout;
    const afterUse = async (command, options = {}) => {
      const first = provider.open(taskWith());
      const before = await identify(first);
      await first.exec(command);
      await first.dispose();
      const next = provider.open(taskWith(), options);
      t.after(() => next.dispose());
      assert.equal((await next.exec('find . /tmp /dev/shm -name "mess*"; cat log')).stdout, 'once\n');
      assert.equal(await countProcesses(next, 'sleep 600'), 0);
      return (await identify(next)) === before ? 'reused' : 'replaced';
    };
    assert.equal(
      await afterUse('touch mess /tmp/mess /dev/shm/mess; echo more >> log; sleep 600 >/dev/null 2>&1 &'),
      'reused',
    );
    assert.equal(await afterUse('mkdir -p mess/inner; chmod 0 mess'), 'replaced');
    assert.equal(
      await afterUse('python3 -c "import ctypes; ctypes.CDLL(None).shmget(7, 4096, 0o1600)"'),
      'replaced',
    );
    assert.equal(await afterUse('true', { fresh: true }), 'replaced');
  });

  test('reset gives back the prepared state', async (t) => {
    const sandbox = await open(t, {}, { prepare: (shell) => shell.writeFile('prepared', '') });
    await sandbox.exec('rm prepared; touch mess');
    await sandbox.reset();
    assert.equal((await sandbox.exec('ls')).stdout, 'prepared\n');
  });
}
