/** The JavaScript Jinja's `string` filter spells values as JavaScript does, and refuses `none`. Models saw Python's. */
import { Template } from '@huggingface/jinja';
import { isObject } from './json.ts';

/** A value inside the Jinja interpreter. */
interface JinjaValue {
  type: string;
  value: unknown;
}

const FUNCTION_NAME = 'python_str';

/** Compiles a template whose `string` filter works as Python's `str`. */
export function compileTemplate(source: string): (variables: Record<string, unknown>) => string {
  const template = new Template(source);
  replaceStringFilters(template.parsed);
  const pythonStr = ([value]: [JinjaValue]) => (value.type === 'StringValue' ? value.value : repr(value));
  return (variables) => template.render({ ...variables, [FUNCTION_NAME]: pythonStr });
}

/** Turns `x | string` into `python_str([x])`; the list keeps the interpreter from unwrapping `x`. */
function replaceStringFilters(node: unknown): void {
  if (typeof node !== 'object' || node === null) return;
  (node instanceof Map ? [...node.values()] : Object.values(node)).forEach(replaceStringFilters);
  if (!isObject(node) || node.type !== 'FilterExpression') return;
  if (!isObject(node.filter) || node.filter.value !== 'string') return;
  Object.assign(node, {
    type: 'CallExpression',
    callee: { type: 'Identifier', value: FUNCTION_NAME },
    args: [{ type: 'ArrayLiteral', value: [node.operand] }],
  });
}

function repr({ type, value }: JinjaValue): string {
  if (type === 'UndefinedValue') return '';
  if (type === 'NullValue') return 'None';
  if (typeof value === 'boolean') return value ? 'True' : 'False';
  if (typeof value === 'string') return `'${value}'`;
  if (Array.isArray(value)) return `[${(value as JinjaValue[]).map(repr).join(', ')}]`;
  if (!(value instanceof Map)) return String(value);
  return `{${[...(value as Map<string, JinjaValue>)].map(([key, item]) => `'${key}': ${repr(item)}`).join(', ')}}`;
}
