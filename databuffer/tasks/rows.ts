/** Rows from a file, from code or from a built-in set, each with the place that errors name. */
import { BUILTIN, GIVEN_IN_CODE, parseReference } from '../../core/config/sources.ts';
import { InputError, messageOf } from '../../core/errors.ts';
import { EXAMPLE_SETS } from '../../core/examples/index.ts';
import { isRecord, parseJson } from '../../core/json.ts';
import { show } from '../../core/problems.ts';
import { readLines } from '../../core/text-file.ts';
import { importReference } from '../../core/user-code.ts';

export interface Row {
  values: Record<string, unknown>;
  /** Such as `tasks.jsonl:12`. */
  place: string;
}

const OTHER_FORMATS = /\.(parquet|arrow|csv|tsv|xlsx)$/i;

/** The rows that `source` names, of which there is at least one. `key` says in errors where it was given. */
export async function readRows(source: string, key: string, given?: Iterable<object>): Promise<Row[]> {
  const isCode = source === GIVEN_IN_CODE || source.startsWith(BUILTIN) || parseReference(source);
  const rows = isCode ? await rowsFromCode(source, key, given) : await readJsonLines(source);
  if (rows.length === 0) throw new InputError(`${key}: ${source} has no rows. Add one JSON object a line.`);
  return rows;
}

/** One JSON object a line; blank lines are skipped. */
export async function readJsonLines(file: string): Promise<Row[]> {
  if (OTHER_FORMATS.test(file))
    throw new InputError(`${file} is not JSONL. Save it with one JSON object a line.`);
  return (await readLines(file)).flatMap((line, index) => {
    const [text, place] = [line.trim(), `${file}:${index + 1}`];
    return text ? toRow(parseLine(text, place), place) : [];
  });
}

function parseLine(text: string, place: string): unknown {
  try {
    return parseJson(text);
  } catch (error) {
    throw new InputError(
      `${place}: not valid JSON (${messageOf(error)}). Write one whole JSON object a line.`,
    );
  }
}

function toRow(values: unknown, place: string): Row {
  if (isRecord(values)) return { values, place };
  throw new InputError(
    `${place}: a row must be an object, not ${show(values)}. Write one JSON object a line.`,
  );
}

async function rowsFromCode(source: string, key: string, given?: Iterable<object>): Promise<Row[]> {
  const found = source === GIVEN_IN_CODE ? given : await findExport(source, key);
  const rows: unknown = typeof found === 'function' ? await (found as () => unknown)() : found;
  if (typeof rows !== 'object' || rows === null || !(Symbol.iterator in rows)) {
    throw new InputError(
      `${key}: ${source} is ${show(rows)}. Give a list of rows, or a function that returns one.`,
    );
  }
  return Array.from(rows as Iterable<unknown>, (row, index) => {
    const place = `${key} ${source}, row ${index + 1}`;
    // Tasks are copied and logged, so they must be JSON, as those from a file are.
    const json = JSON.stringify(row, (_, value: unknown) =>
      typeof value === 'bigint' ? String(value) : value,
    );
    return toRow(json && JSON.parse(json), place);
  });
}

async function findExport(source: string, key: string): Promise<unknown> {
  if (!source.startsWith(BUILTIN)) return importReference(source, key);
  const set = EXAMPLE_SETS.get(source.slice(BUILTIN.length));
  if (set) return set;
  const names = [...EXAMPLE_SETS.keys()].map((name) => BUILTIN + name);
  throw new InputError(`${key}: there is no ${source}. Choose from ${names.join(', ')}.`);
}
