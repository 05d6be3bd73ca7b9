// Checks of what runs outside this process: sandboxes and inference servers.
import { setTimeout as sleep } from 'node:timers/promises';
import type { SandboxConfig } from '../../core/config/sandbox.ts';
import { messageOf } from '../../core/errors.ts';
import { openBubblewrap } from '../../rollout/sandbox/bubblewrap.ts';
import { connect } from '../../rollout/sandbox/docker/client.ts';

const TIMEOUT_MS = 15_000;

export async function checkDocker(address: string | undefined, timeoutMs = TIMEOUT_MS): Promise<string> {
  const answer = connect(address).then((docker) => docker.version());
  const version = await Promise.race([answer, sleep(timeoutMs, undefined, { ref: false })]);
  if (!version) throw new Error(`The Docker daemon gave no answer in ${timeoutMs / 1000} s. Restart it.`);
  return version.Version;
}

export async function checkBubblewrap(config: SandboxConfig): Promise<string> {
  await openBubblewrap(config);
  return 'ran a command in a sandbox';
}

/** vLLM, SGLang and their routers all answer `/health`. */
export async function checkEndpoint(url: string, timeoutMs = TIMEOUT_MS): Promise<string> {
  const health = `${url.replace(/(\/v1)?\/*$/, '')}/health`;
  const response = await fetch(health, { signal: AbortSignal.timeout(timeoutMs) }).catch((error: Error) => {
    throw new Error(
      `${url} does not answer: ${messageOf(error.cause ?? error)}. Start the server, or correct engine.urls.`,
    );
  });
  await response.body?.cancel();
  if (response.ok) return url;
  const cure =
    response.status >= 500
      ? 'Wait until the server has loaded its model, or read its log.'
      : 'Check that engine.urls names a vLLM or SGLang server that this machine may use.';
  throw new Error(`${health} answers with status ${response.status}. ${cure}`);
}
