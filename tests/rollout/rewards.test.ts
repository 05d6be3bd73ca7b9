import assert from 'node:assert/strict';
import { test } from 'node:test';
import { gsm8k } from '../../rollout/rewards/gsm8k.ts';
import { f1 } from '../../rollout/rewards/words.ts';

test('gsm8k compares the final number', () => {
  const right = [
    ['So 48 + 24 = 72.', 'Half is 24.\n#### 72'],
    ['#### 72\nI checked it 2 times.', 72],
    ['#### Step 1\nIt is 72', 72],
    ['It costs $1,234.50.', '1234.5'],
    ['\\boxed{516} and again \\boxed{516}, in 3 steps', 516],
    ['\\boxed{007}', 7],
    ['\\boxed{1{,}000 \\text{ eggs}}', '#### 1,000'],
    ['A loss: -$5', -5],
    ['Pages 10-3', 3],
    ['1,2,3', 3],
    ['It is .5', 0.5],
    ['100.0', 100],
    ['9007199254740993', '9007199254740993'],
  ];
  const wrong = [
    ['72, or else 73', 72],
    ['#### 71\nor 72', 72],
    ['-72', 72],
    ['720', 72],
    ['7.2', 72],
    ['', 0],
    ['9007199254740992', '9007199254740993'],
    ['\\boxed{7^{7^{7^{7}}}}', 3],
  ];
  for (const [response, label] of right) assert.equal(gsm8k(response, label), 1, response);
  for (const [response, label] of wrong) assert.equal(gsm8k(response, label), 0, response);
});

test('f1 is the word overlap of SQuAD', () => {
  assert.equal(f1('The Oslo.', 'oslo'), 1);
  assert.equal(f1('It goes to Oslo', 'Oslo'), 0.4);
  assert.equal(f1('cat cat cat', 'cat dog'), 0.4);
  assert.equal(f1('Lima', ['Oslo', 'Lima']), 1);
  assert.equal(f1('', 'Oslo'), 0);
  assert.equal(f1('42', 42), 1);
  assert.equal(f1('théa', 'thé'), 0);
});

test('a label that cannot be used is a fault, not a wrong answer', () => {
  assert.throws(() => gsm8k('7', 'seven'), /holds no number/);
  assert.throws(() => f1('null', null), /no label/);
  assert.throws(() => f1('object Object', {}), /must be text/);
});
