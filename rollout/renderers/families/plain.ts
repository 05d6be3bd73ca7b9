import type { Family } from '../format.ts';
import { qwen25, toolResponses } from './chatml.ts';

/** For base models that have neither a template nor chat tokens. */
export const plain: Family = (options) => ({
  ...qwen25(options),
  tokens: [options.eosToken],
  stops: [options.eosToken],
  start: options.bosToken,
  system: (content) => `${content}\n\n`,
  user: (content) => `User:\n${content}\n\n`,
  results: (results) => `${toolResponses(results)}\n\n`,
  header: 'Assistant:\n',
  end: () => options.eosToken,
  trailer: '\n\n',
});
