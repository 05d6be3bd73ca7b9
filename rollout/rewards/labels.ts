import { InputError } from '../../core/errors.ts';
import { show } from '../../core/problems.ts';

/** The right answers that a label holds: one text or number, or a list of them. */
export function answersOf(label: unknown): string[] {
  const answers = [label].flat();
  const isPlain = (answer: unknown) => ['string', 'number', 'boolean'].includes(typeof answer);
  if (answers.length > 0 && answers.every(isPlain)) return answers.map(String);
  throw new InputError(
    label === undefined || label === null
      ? 'there is no label. Add a label column, or name yours with data.label_key.'
      : `the label must be text, a number or a list of those, not ${show(label)}. Name the answer with data.label_key.`,
  );
}
