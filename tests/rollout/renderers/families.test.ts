import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Role } from '../../../core/messages.ts';
import {
  assistant,
  call,
  rendererFor,
  result,
  smallTokenizer,
  SPECIAL_TOKENS,
  system,
  TOOLS,
  user,
} from './support.ts';

/** A family's renderer, with its turns given and shown as text. */
async function open(type, config = {}, words = []) {
  const tokenizer = await smallTokenizer({ specialTokens: SPECIAL_TOKENS[type], words });
  const renderer = rendererFor(tokenizer, { type, ...config });
  const sample = (text) => Int32Array.from(tokenizer.encode(text));
  const parse = (text) => renderer.parse(sample(text), TOOLS);
  return {
    tokenizer,
    renderer,
    parse,
    callsOf: (text) => parse(text).tool_calls?.map((one) => [one.function.name, one.function.arguments]),
    render: (messages, tools = []) => tokenizer.decode(renderer.render(messages, tools).ids),
    bridge(text, added, earlier = [user('q')]) {
      const next = renderer.bridge(
        { history: [...earlier, parse(text)], sampledIds: sample(text) },
        added,
        TOOLS,
      );
      return next && tokenizer.decode(next.ids);
    },
  };
}

/** The text of each stretch of one role. */
function byRole(tokenizer, { ids, roles }) {
  const starts = [...roles.keys()].filter((index) => roles[index] !== roles[index - 1]);
  return starts.map((start, index) => [
    roles[start],
    tokenizer.decode(ids.subarray(start, starts[index + 1])),
  ]);
}

const submit = call('submit', '{}');

test('after a ChatML turn, the newline, the result and the header come once each', async () => {
  const { tokenizer, renderer } = await open('qwen2.5');
  const sampledIds = renderer.renderReply(assistant('hi'), []);
  assert.equal(tokenizer.decode(sampledIds), 'hi<|im_end|>');
  const next = renderer.bridge(
    { history: [user('q'), assistant('hi')], sampledIds },
    [result(submit, '4é\n')],
    [],
  );
  assert.deepEqual(byRole(tokenizer, next), [
    [Role.template, '\n<|im_start|>user\n<tool_response>\n'],
    [Role.tool, '4é\n'],
    [Role.template, '\n</tool_response><|im_end|>\n<|im_start|>assistant\n'],
  ]);
});

test("each token has its source, and one that spans a header's end is the message's", async () => {
  const { tokenizer, renderer } = await open('qwen2.5', {}, ['\n\n']);
  assert.deepEqual(
    byRole(tokenizer, renderer.render([system('S'), user('\nU'), assistant('A'), user('')], [])),
    [
      [Role.template, '<|im_start|>system\n'],
      [Role.system, 'S'],
      [Role.template, '<|im_end|>\n<|im_start|>user'],
      [Role.user, '\n\nU'],
      [Role.template, '<|im_end|>\n<|im_start|>assistant\n'],
      [Role.assistant, 'A'],
      [Role.template, '<|im_end|>\n<|im_start|>user\n<|im_end|>\n<|im_start|>assistant\n'],
    ],
  );
});

test('a turn that was cut off is closed, its reasoning too', async () => {
  const next = '<|im_end|>\n<|im_start|>user\nGo on<|im_end|>\n<|im_start|>assistant\n';
  const qwen = await open('qwen3');
  assert.equal(qwen.bridge('Half a', [user('Go on')]), next);
  assert.equal(qwen.bridge('', [user('Go on')]), next);
  assert.equal(qwen.bridge('<think>\nHalf a', [user('Go on')]), `\n</think>\n\n${next}`);
  assert.deepEqual(qwen.parse('<think>\nHalf a'), assistant('', { reasoning_content: 'Half a' }));
  const harmony = await open('gpt-oss');
  assert.match(
    harmony.bridge('<|channel|>analysis<|message|>Half a', [user('x')]),
    /^<\|end\|><\|start\|>assistant<\|channel\|>final<\|message\|><\|end\|><\|start\|>user/,
  );
});

test('a bridge declines where appending would give a stream that the model never saw', async () => {
  const glm = await open('glm-4.5');
  assert.equal(glm.bridge('\nDone<|user|>', [user('x')]), '\nx<|assistant|>');
  assert.equal(glm.bridge('\nDone<|observation|>', [user('x')]), undefined);
  assert.equal((await open('gpt-oss')).bridge('<|channel|>fin', [user('x')]), undefined);
  assert.equal((await open('deepseek-v3')).bridge('Done<｜end▁of▁sentence｜>', [system('x')]), undefined);
});

test('stripped reasoning splits an episode at a new question, not at a tool result', async () => {
  const { bridge, render } = await open('qwen3', { reasoning: 'strip' });
  const reasoned = '<think>\nHm\n</think>\n\nA<|im_end|>';
  const earlier = [
    user('q'),
    assistant('', { reasoning_content: 'Hm', tool_calls: [submit] }),
    result(submit, ''),
  ];
  assert.ok(bridge(reasoned, [result(submit, '')]));
  assert.ok(bridge('A<|im_end|>', [user('x')]));
  assert.equal(bridge(reasoned, [user('x')]), undefined);
  assert.equal(bridge('A<|im_end|>', [user('x')], earlier), undefined);
  assert.doesNotMatch(render([...earlier, user('x')]), /Hm/);
  assert.match((await open('qwen3')).render([...earlier, user('x')]), /Hm/);
});

test('a bridge does not look further back than the last message', async () => {
  const { renderer } = await open('qwen3', { reasoning: 'strip' });
  const unreadable = new Proxy({}, { get: () => assert.fail('an earlier message was read') });
  const reply = assistant('', { reasoning_content: 'Hm', tool_calls: [submit] });
  const history = [unreadable, unreadable, result(submit, ''), reply];
  assert.ok(
    renderer.bridge({ history, sampledIds: renderer.renderReply(reply, []) }, [result(submit, '')], []),
  );
});

test('tags that were spelt out in ordinary tokens are text', async () => {
  const { tokenizer, renderer } = await open('qwen3');
  const text = '<think>a</think><tool_call>{"name": "submit"}</tool_call>';
  assert.deepEqual(renderer.parse(Int32Array.from(tokenizer.encodeText(text)), TOOLS), assistant(text));
});

test('a call within reasoning is not a call', async () => {
  const { callsOf } = await open('qwen3');
  assert.equal(callsOf('<think><tool_call>{"name": "submit"}</tool_call></think>No.<|im_end|>'), undefined);
});

test('a malformed call is kept as written, and rendered so again', async () => {
  const { callsOf, parse, render } = await open('qwen2.5');
  for (const [written, expected] of [
    ['{"name": "search", "arguments": {query: 1}}', ['search', '{query: 1}']],
    ['{"name": "search", "arguments": {"query": "a"}', ['search', '{"query": "a"']],
    ['search("a")', ['', 'search("a")']],
    ['{"name": 3}', ['', '{"name": 3}']],
  ]) {
    const turn = `<tool_call>\n${written}\n</tool_call><|im_end|>`;
    assert.deepEqual(callsOf(turn), [expected]);
    assert.ok(render([user('q'), parse(turn)]).includes(turn));
  }
});

test('a call that was cut off is never run with a part of its arguments', async () => {
  const { callsOf } = await open('qwen3.5', { thinking: false });
  const half = '<function=search>\n<parameter=query>\na\n</parameter>\n<parameter=limit>\n1';
  assert.deepEqual(callsOf(`<tool_call>\n${half}`), [['', half]]);
});

test('numbers keep their digits, and bare values get their type from the schema', async () => {
  const json = '{"limit": 12345678901234567890, "x": 1.0}';
  const qwen = await open('qwen2.5');
  assert.deepEqual(qwen.callsOf(`<tool_call>{"arguments":${json},"name":"search"}</tool_call>`), [
    ['search', json],
  ]);
  const values = { query: '42', limit: '42', exact: 'True', tags: '["a"]', other: 'null' };
  const parameters = Object.entries(values).map(
    ([key, value]) => `<parameter=${key}>\n${value}\n</parameter>\n`,
  );
  const { callsOf } = await open('qwen3.5', { thinking: false });
  assert.deepEqual(
    callsOf(`<tool_call>\n<function=search>\n${parameters.join('')}</function>\n</tool_call>`),
    [['search', '{"query": "42", "limit": 42, "exact": true, "tags": ["a"], "other": null}']],
  );
});

test('calls are read in the forms that the models write, which their templates do not', async () => {
  const expected = [['search', '{"query": "a"}']];
  const harmony =
    '<|channel|>commentary to=functions.search <|constrain|>json<|message|>{"query": "a"}<|call|>';
  assert.deepEqual((await open('gpt-oss')).callsOf(harmony), expected);
  const llama = await open('llama-3');
  assert.deepEqual(
    llama.callsOf('<|python_tag|>{"name": "search", "parameters": {"query": "a"}}<|eom_id|>'),
    expected,
  );
  assert.equal(llama.callsOf('{"name": "Ada", "age": 36}<|eot_id|>'), undefined);
});

test('tools are described unless that is turned off', async () => {
  const messages = [user('q'), assistant('', { tool_calls: [submit] }), result(submit, 'r')];
  const silent = (await open('qwen2.5', { describe_tools: false })).render(messages, TOOLS);
  const described = (await open('qwen2.5')).render(messages, TOOLS);
  assert.match(silent, /^<\|im_start\|>user\nq[^]*\{"name": "submit", "arguments": \{\}\}/);
  assert.match(described, /^<\|im_start\|>system\n# Tools[^]*"name": "search"/);
  assert.ok(described.endsWith(silent));
});

test('reasoning may be given inline, as many data sets have it', async () => {
  const { render } = await open('qwen3.5');
  assert.equal(
    render([user('q'), assistant('<think>Hm</think>\nA'), user('x')]),
    render([user('q'), assistant('A', { reasoning_content: 'Hm' }), user('x')]),
  );
});
