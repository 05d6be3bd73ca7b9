import { PassThrough, type Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import type Docker from 'dockerode';
import { InfrastructureError, messageOf } from '../../../core/errors.ts';
import type { RawProcess } from '../backend.ts';

const POLL_MS = 20;

/** Starts a process in a running container. */
export async function spawnIn(
  docker: Docker,
  container: Docker.Container,
  argv: string[],
): Promise<RawProcess> {
  const attach = { AttachStdin: true, AttachStdout: true, AttachStderr: true, Tty: false };
  const exec = await container.exec({ Cmd: argv, ...attach }).catch(failed);
  const connection = await exec.start({ hijack: true, stdin: true }).catch(failed);
  const { stdout, stderr } = demultiplex(docker, connection);
  const delivered = [stdout, stderr].map((stream) => new Promise((resolve) => stream.on('close', resolve)));
  const exited = Promise.all(delivered).then(() => exitCodeOf(exec).catch(failed));
  return { stdin: connection, stdout, stderr, exited };
}

/** Splits a connection's frames into two streams. dockerode's splitter neither ends them nor heeds a full one. */
export function demultiplex(docker: Docker, connection: Duplex) {
  const [stdout, stderr] = [new PassThrough(), new PassThrough()];
  const isFull = () => stdout.writableNeedDrain || stderr.writableNeedDrain;
  docker.modem.demuxStream(connection, stdout, stderr);
  connection.on('data', () => isFull() && connection.pause());
  // A broken connection closes too, and the daemon is then asked what became of the process.
  connection.on('error', () => {});
  for (const stream of [stdout, stderr]) {
    stream.on('drain', () => isFull() || connection.resume());
    connection.on('close', () => stream.end());
  }
  connection.on('end', () => connection.destroy());
  return { stdout, stderr };
}

async function exitCodeOf(exec: Docker.Exec): Promise<number> {
  for (;;) {
    const { Running, ExitCode } = await exec.inspect();
    if (!Running && ExitCode !== null) return ExitCode;
    await sleep(POLL_MS);
  }
}

function failed(error: unknown): never {
  throw new InfrastructureError(`Docker could not run a command: ${messageOf(error)}`);
}
