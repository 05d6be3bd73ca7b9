/** The coding agent's tools, through the agent loop. */
import assert from 'node:assert/strict';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { BUGS, writeRepository } from '../support/buggy-repositories.ts';
import { call, openScriptedRollout } from '../support/scripted-coder.ts';

const dir = mkdtempSync(join(tmpdir(), 'ratchet-coding-'));
after(() => rmSync(dir, { recursive: true }));
const bug = BUGS[2];
const row = writeRepository(dir, bug);
const task = {
  id: row.instance_id,
  prompt: row.problem_statement,
  label: null,
  metadata: { ...row, image: join(dir, row.repo) },
};

async function play(replies, { sandbox, ...sections } = {}) {
  const rollout = await openScriptedRollout(dir, {
    env: { type: 'coding' },
    sandbox: { type: 'bubblewrap', warm: 0, ...sandbox },
    ...sections,
  });
  return rollout.play(task, replies).finally(() => rollout.close());
}

/** Each step is a reply, and the text or pattern that the model must read next. */
async function expectDialogue(steps, sections) {
  const rollout = { max_turns: 50, max_new_tokens: 4096 };
  const { observations } = await play([...steps.map(([reply]) => reply), 'Done.'], { rollout, ...sections });
  assert.equal(observations.length, steps.length);
  steps.forEach(([, expected], index) =>
    (typeof expected === 'string' ? assert.equal : assert.match)(observations[index], expected),
  );
}

test('files are read, searched and edited, and mistakes are explained', () => {
  const edit = (path, old_text, new_text) => call('file_edit', { path, old_text, new_text });
  return expectDialogue([
    [call('search', { pattern: 'def is_l(e)+ap' }), 'lib.py:1:def is_leap(year):'],
    [call('search', { pattern: '--absent', path: 'tests' }), 'No matches.'],
    [
      call('file_read', { path: 'lib.py', start_line: 2 }),
      '     2\t    return year % 4 == 0\n[The file has 2 lines.]',
    ],
    [call('file_read', { path: 'tests' }), /tests is not a file/],
    [edit('lib.py', 'year', 'y'), /more than once/],
    [edit('lib.py', 'month', 'm'), /not in lib.py/],
    [edit('absent.py', 'a', 'b'), /Error: Cannot read absent.py/],
    [edit('lib.py', undefined, ''), /lib.py exists/],
    [edit('new/a.py', undefined, 'x'), 'Created new/a.py.'],
    [call('bash', { command: `printf 'caf\\351\\r\\na\\r\\nb\\r\\n' > old.txt` }), '[No output.]'],
    [edit('old.txt', 'a\nb', '$&\nc'), 'Edited old.txt.'],
    [
      call('bash', { command: 'cat -v old.txt; echo late >&2; exit 2' }),
      'cafM-i^M\n$&^M\nc^M\nlate\n[Exit code 2.]',
    ],
    ['<tool_call>\n{"name": "bash", "arguments": {"command": "ls\n</tool_call>', /^Error: /],
  ]);
});

test("Python's state lasts through errors, and until the interpreter is killed", () => {
  const python = (code) => call('python', { code });
  return expectDialogue(
    [
      [python('import os, sys\ndef double(n): return 2 * n\nx = 21'), '[No output.]'],
      [python('print("é"); os.system("echo child"); double(x)'), 'é\nchild\n42'],
      [python('1 / 0'), /^Traceback.*\n {2}File "<input>", line 1, in <module>\nZeroDivisionError/],
      [python('def ('), /SyntaxError/],
      [python('input()'), /EOFError/],
      [python('sys.exit(3)'), /SystemExit: 3/],
      [python('import pickle; pickle.loads(pickle.dumps(double))(x)'), '42'],
      [python('while True: print("x" * 9999)'), /printed too much[^]*variables are lost/],
      [python('x'), /NameError/],
      [python('import os; os._exit(0)'), /variables are lost/],
      [python('6 * 7'), '42'],
    ],
    { sandbox: { max_output_bytes: 500 } },
  );
});

test('Python code that runs too long is killed, and the model is told', () =>
  expectDialogue(
    [[call('python', { code: 'import time; time.sleep(600)' }), /timed out after 1 s[^]*variables are lost/]],
    { sandbox: { command_timeout_s: 1 } },
  ));

test('an episode can be played in text actions', async () => {
  const edit = `<action>file_edit: lib.py\n<<<<<<< OLD\n${bug.wrong}=======\n${bug.right}>>>>>>> NEW\n</action>`;
  const replies = [
    'No action.',
    '<think>Find it.</think><action>search: % 4</action>',
    edit,
    '<action>submit</action>',
  ];
  const { observations, reward, parts, messages } = await play(replies, {
    env: { type: 'coding', action_format: 'text', scoring: 'staged' },
  });
  assert.match(messages[0].content, /<action>bash: COMMAND<\/action>/);
  assert.match(observations[0], /no complete <action>/);
  assert.equal(observations[1], '<observation>\nlib.py:2:    return year % 4 == 0\n</observation>');
  assert.deepEqual([reward, parts.found_file], [1, 1]);
});

test('an episode that runs out of turns is graded as it stands', async () => {
  const fix = call('file_edit', { path: 'lib.py', old_text: bug.wrong, new_text: bug.right });
  const { reward, endReason } = await play([fix], { rollout: { max_turns: 1 } });
  assert.deepEqual([reward, endReason], [1, 'max_turns']);
});

test("a user's own tool and reward share the episode's sandbox", async () => {
  const file = join(dir, 'own.mjs');
  writeFileSync(
    file,
    `export const note = { spec: { name: 'note', description: '', parameters: {} }, call: ({ text }, { sandbox }) => sandbox.writeFile('note', text).then(() => 'ok') };
    export const reward = async ({ sandbox }) => Number(await sandbox.readFile('note')) + Number((await sandbox.exec('echo 2')).stdout);`,
  );
  const { reward } = await play([call('note', { text: '40' }), 'Done.'], {
    env: { tools: [`${file}#note`] },
    reward: { type: `${file}#reward` },
  });
  assert.equal(reward, 42);
});
