/** The built-in environment. With no tools, an episode is a single turn. */
import { type Message, messagesOf } from '../../core/messages.ts';
import type { Task } from '../../core/trajectory.ts';
import { answerCall, type Tool } from '../tools/tool.ts';
import type { Environment } from './types.ts';

/** Runs the model's tool calls, in order, until it replies without one. Its own score is whether that is the label. */
export function createChatEnvironment(tools: readonly Tool[]): Environment {
  const specs = tools.map(({ spec }) => spec);
  return {
    restore: 'stateless',
    open: (task, { sandbox }) =>
      Promise.resolve({
        messages: messagesOf(task.prompt),
        tools: specs,
        async step({ tool_calls: calls = [] }, signal) {
          const messages: Message[] = [];
          for (const call of tools.length > 0 ? calls : []) {
            signal.throwIfAborted();
            messages.push(await answerCall(tools, call, { task, signal, sandbox }));
          }
          return { messages, done: messages.length === 0 };
        },
        score: (messages) => Promise.resolve({ reward: Number(endsWithLabel(messages, task)), parts: {} }),
      }),
  };
}

function endsWithLabel(messages: readonly Message[], { label }: Task): boolean {
  const last = messages.at(-1);
  const answers = [label]
    .flat()
    .filter((answer) => answer !== null)
    .map(String);
  return last?.role === 'assistant' && answers.some((answer) => answer.trim() === last.content.trim());
}
