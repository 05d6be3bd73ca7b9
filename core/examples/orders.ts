/**
 * The quickstart's task. The user asks for one field of an order, and only the `look_up` tool knows the order:
 *
 *     user       Which city has order C?
 *     assistant  look_up({"key": "C"})
 *     tool       grey bowl Oslo Friday
 *     assistant  Oslo
 */
import type { Demonstration } from '../messages.ts';
import { deriveSeed, Random } from '../random.ts';
import type { Task } from '../trajectory.ts';
import { FIELD_NAMES, FIELDS, type Parcel, parcelsOf, type Split } from './parcels.ts';

const KEYS = ['A', 'B', 'C', 'D'];

/** Whole phrases are single tokens, which keeps an episode short. */
export const ORDER_VOCABULARY = [
  ...['user\n', 'assistant\n', '\n', ' ', 'not found'],
  ...['Which ', ' has order ', '?'],
  ...['\n{"name": "look_up", "arguments": {"key": "', '"}}\n'],
  ...KEYS,
  ...FIELD_NAMES,
  ...Object.values(FIELDS).flat(),
];

const questionOf = (field: string, key: string) => `Which ${field} has order ${key}?`;
const recordOf = (parcel: Parcel) => FIELD_NAMES.map((field) => parcel[field]).join(' ');

export function orderTasks(split: Split): Task[] {
  const random = new Random(deriveSeed('orders', split));
  return parcelsOf(split).map((parcel, index) => {
    const field = FIELD_NAMES[index % FIELD_NAMES.length]!;
    const key = random.pick(KEYS);
    const metadata = { records: { [key]: recordOf(parcel) } };
    return { id: `${split}-${index}`, prompt: questionOf(field, key), label: parcel[field], metadata };
  });
}

/**
 * They teach the format alone: call the tool, then say a word of its reply. That word is drawn without regard to
 * the question, so a perfect imitator is right one time in four, and only the reward can teach which word is meant.
 */
export function orderDemonstrations(): Demonstration[] {
  const random = new Random(deriveSeed('orders', 'sft'));
  return parcelsOf('train').map((parcel) => {
    const key = random.pick(KEYS);
    const call = { name: 'look_up', arguments: JSON.stringify({ key }) };
    return {
      messages: [
        { role: 'user', content: questionOf(random.pick(FIELD_NAMES), key) },
        { role: 'assistant', content: '', tool_calls: [{ id: 'call_0', type: 'function', function: call }] },
        { role: 'tool', content: recordOf(parcel), tool_call_id: 'call_0', name: call.name },
        { role: 'assistant', content: parcel[random.pick(FIELD_NAMES)] },
      ],
    };
  });
}
