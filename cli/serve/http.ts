/** An HTTP front on any engine, on loopback only. Errors have OpenAI's shape. */
import { once, setMaxListeners } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { InputError, messageOf } from '../../core/errors.ts';
import { chat } from './chat.ts';
import { completions } from './completions.ts';
import type { Route, Served } from './types.ts';

const MAX_BODY_BYTES = 16 * 2 ** 20;

const models: Route = (_body, { served: { name, engine } }) => {
  const model = {
    id: name,
    object: 'model',
    created: 0,
    owned_by: 'ratchet',
    max_model_len: engine.contextTokens,
  };
  return Promise.resolve({ object: 'list', data: [model] });
};

const ROUTES: Record<string, Route> = {
  'GET /health': () => Promise.resolve({ status: 'ok' }),
  'GET /v1/models': models,
  'POST /v1/completions': completions,
  'POST /v1/chat/completions': chat,
};

class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

export async function listen(served: Served, port: number): Promise<{ url: string; close(): Promise<void> }> {
  const server = createServer((request, response) => {
    answer(served, request, response).catch((error: unknown) => fail(response, error));
  });
  await once(server.listen(port, '127.0.0.1'), 'listening').catch((error: unknown) => {
    throw new InputError(`--port: ${port} cannot be used (${messageOf(error)}). Choose another.`);
  });
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    async close() {
      server.close().closeAllConnections();
      await once(server, 'close');
    },
  };
}

async function answer(served: Served, request: IncomingMessage, response: ServerResponse): Promise<void> {
  const name = `${request.method} ${request.url?.split('?')[0]}`;
  const route = ROUTES[name];
  if (!route)
    throw new Refusal(404, `There is no ${name}. The routes are ${Object.keys(ROUTES).join(', ')}.`);
  const gone = new AbortController();
  setMaxListeners(0, gone.signal);
  response.on('close', () => gone.abort());
  const emit = (event: object | string) => {
    if (response.writableEnded) return;
    if (!response.headersSent) response.writeHead(200, { 'content-type': 'text/event-stream' });
    response.write(`data: ${typeof event === 'string' ? event : JSON.stringify(event)}\n\n`);
  };
  const body = request.method === 'POST' ? await readJson(request) : undefined;
  const result = await route(body, { served, signal: gone.signal, emit });
  if (result) return sendJson(response, 200, result);
  emit('[DONE]');
  response.end();
}

async function readJson(request: IncomingMessage): Promise<unknown> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  // What is over the limit is read and dropped, so that the client gets to see the refusal.
  for await (const chunk of request as AsyncIterable<Buffer>) {
    if ((bytes += chunk.length) <= MAX_BODY_BYTES) chunks.push(chunk);
  }
  if (bytes > MAX_BODY_BYTES) throw new Refusal(413, `The body is over ${MAX_BODY_BYTES / 2 ** 20} MB.`);
  try {
    return JSON.parse(new TextDecoder().decode(Buffer.concat(chunks)));
  } catch (error) {
    throw new InputError(`The body is not JSON: ${messageOf(error)}`);
  }
}

function fail(response: ServerResponse, cause: unknown): void {
  if (response.destroyed) return;
  const code = cause instanceof Refusal ? cause.status : cause instanceof InputError ? 400 : 500;
  if (code === 500) console.error(cause);
  const type = code === 500 ? 'server_error' : 'invalid_request_error';
  const body = { error: { message: messageOf(cause), type, param: null, code } };
  if (response.headersSent) response.end(`data: ${JSON.stringify(body)}\n\n`);
  else sendJson(response, code, body);
}

function sendJson(response: ServerResponse, status: number, body: object): void {
  const text = JSON.stringify(body);
  response.writeHead(status, { 'content-type': 'application/json' }).end(text);
}
