/** The parcels that the built-in tasks ask about. */
import { deriveSeed, Random } from '../random.ts';

export const FIELDS = {
  colour: ['red', 'blue', 'green', 'grey', 'black', 'white', 'pink', 'brown'],
  item: ['bowl', 'lamp', 'chair', 'clock'],
  city: ['Oslo', 'Lima', 'Cairo', 'Paris', 'Tokyo', 'Rome', 'Berlin', 'Madrid'],
  day: ['Monday', 'Tuesday', 'Wednesday', 'Thursday', 'Friday', 'Saturday', 'Sunday'],
} as const;

type Field = keyof typeof FIELDS;
export type Parcel = Record<Field, string>;
export type Split = 'train' | 'eval';

const FIELD_NAMES = Object.keys(FIELDS) as Field[];
const HELD_OUT_PARCELS = 256;

/** Every possible parcel is in exactly one split. */
export function parcelsOf(split: Split): Parcel[] {
  const all = FIELD_NAMES.reduce<Partial<Parcel>[]>(
    (parcels, field) =>
      parcels.flatMap((parcel) => FIELDS[field].map((value) => ({ ...parcel, [field]: value }))),
    [{}],
  );
  const shuffled = new Random(deriveSeed('parcels')).shuffled(all as Parcel[]);
  return split === 'eval' ? shuffled.slice(0, HELD_OUT_PARCELS) : shuffled.slice(HELD_OUT_PARCELS);
}
