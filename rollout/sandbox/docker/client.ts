import Docker from 'dockerode';
import { InputError, messageOf } from '../../../core/errors.ts';

/** A client of the daemon at `address`, or wherever DOCKER_HOST points, that has been seen to answer. */
export async function connect(address: string | undefined): Promise<Docker> {
  try {
    const docker = new Docker(address === undefined ? undefined : connectionTo(address));
    await docker.ping();
    return docker;
  } catch (error) {
    throw new InputError(
      `The Docker daemon does not answer: ${messageOf(error)}. ` +
        'Start it, set sandbox.docker_host, or set sandbox.type to bubblewrap.',
    );
  }
}

function connectionTo(address: string): Docker.DockerOptions {
  // What is not given is taken from DOCKER_HOST, and a host from there would win over a socket.
  if (address.startsWith('unix://')) {
    return { socketPath: address.slice('unix://'.length), host: undefined, protocol: 'http' };
  }
  const { hostname, port } = new URL(address);
  return { host: hostname, port: port || 2375 };
}

/** The HTTP status of a request that the daemon refused. */
export function statusOf(error: unknown): number | undefined {
  return (error as { statusCode?: number }).statusCode;
}

/** Waits for the end of a pull or build. They report failure inside a successful response. */
export async function finishProgress(docker: Docker, progress: NodeJS.ReadableStream): Promise<void> {
  const events = await new Promise<{ error?: string; stream?: string }[]>((resolve, reject) => {
    docker.modem.followProgress(progress, (error, all) => (error ? reject(error) : resolve(all)));
  });
  const failure = events.find((event) => event.error);
  const log = events.map((event) => event.stream ?? '').join('');
  if (failure) throw new Error(`${failure.error}\n${log.slice(-1000)}`.trim());
}

/** Removes a container with its volumes, and returns when it is gone. */
export async function removeContainer(container: Docker.Container): Promise<void> {
  try {
    await container.remove({ force: true, v: true }).catch(async (error) => {
      // The daemon is already removing it.
      if (statusOf(error) !== 409) throw error;
      await container.wait({ condition: 'removed', abortSignal: AbortSignal.timeout(60_000) });
    });
  } catch (error) {
    if (statusOf(error) !== 404)
      throw new Error(`container ${container.id.slice(0, 12)}: ${messageOf(error)}`, { cause: error });
  }
}
