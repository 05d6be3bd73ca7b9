/** Turns `env.tools` into tools. */
import { z } from 'zod';
import { BUILTIN, GIVEN_IN_CODE } from '../../core/config/sources.ts';
import { InputError } from '../../core/errors.ts';
import { valueAt } from '../../core/json.ts';
import { importReference } from '../../core/user-code.ts';
import { defineTool, isTool, type Tool } from './tool.ts';

const lookUp = defineTool({
  name: 'look_up',
  description: 'Gives the record that has the key.',
  parameters: z.object({ key: z.string() }),
  run: ({ key }, { task }) => valueAt(task.metadata, ['records', key]) ?? 'not found',
});

const BUILTIN_TOOLS = new Map([[`${BUILTIN}look_up`, lookUp]]);

/** `given` holds, in order, the tools for which `sources` says that they were given in code. */
export async function loadTools(sources: readonly string[], given: readonly Tool[] = []): Promise<Tool[]> {
  const remaining = [...given];
  const tools = new Map<string, Tool>();
  for (const source of sources) {
    const loaded = source === GIVEN_IN_CODE ? remaining.shift() : await loadSource(source);
    for (const tool of [loaded].flat()) {
      if (!isTool(tool)) throw new InputError(`env.tools: ${source} is not a tool. Make it with defineTool.`);
      const { name } = tool.spec;
      if (tools.has(name))
        throw new InputError(`env.tools: two tools are named ${name}. Rename or remove one.`);
      tools.set(name, tool);
    }
  }
  return [...tools.values()];
}

async function loadSource(source: string): Promise<unknown> {
  if (!source.startsWith(BUILTIN)) return importReference(source, 'env.tools');
  if (BUILTIN_TOOLS.has(source)) return BUILTIN_TOOLS.get(source);
  throw new InputError(
    `env.tools: there is no ${source}. Choose from ${[...BUILTIN_TOOLS.keys()].join(', ')}.`,
  );
}
