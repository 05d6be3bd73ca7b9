/** A reading task for a small pretrained model: one sentence, one question about it, one word in answer. */
import { deriveSeed, Random } from '../random.ts';
import type { Task } from '../trajectory.ts';
import { parcelsOf, type Split } from './parcels.ts';

const MATERIALS = ['stone', 'wood', 'glass', 'steel', 'clay', 'paper', 'copper', 'plastic'];

const QUESTIONS = [
  ['city', 'Where does it go?'],
  ['colour', 'What color is it?'],
  ['material', 'What is it made of?'],
  ['day', 'On which day does it ship?'],
] as const;

export function readingTasks(split: Split): Task[] {
  const random = new Random(deriveSeed('reading', split));
  return parcelsOf(split).map((parcel, index) => {
    const facts = { ...parcel, material: random.pick(MATERIALS) };
    const { colour, item, material, city, day } = facts;
    const [field, question] = QUESTIONS[index % QUESTIONS.length]!;
    const sentence = `A ${colour} ${item} made of ${material} ships to ${city} on ${day}.`;
    const prompt = `${sentence} ${question} Answer in one word.`;
    return { id: `${split}-${index}`, prompt, label: facts[field], metadata: {} };
  });
}
