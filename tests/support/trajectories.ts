// Steps and trajectories from a few numbers.
import { Role } from '../../core/messages.ts';

export function stepOf(promptIds, sampledIds, { continues = true, versions = 0, roles = Role.user } = {}) {
  const column = (values, ids) => (Array.isArray(values) ? values : ids.map(() => values));
  return {
    continues,
    promptIds: Int32Array.from(promptIds),
    promptRoles: Uint8Array.from(column(roles, promptIds)),
    sampledIds: Int32Array.from(sampledIds),
    logProbs: Float32Array.from(sampledIds, (id) => -id / 7),
    versions: Int32Array.from(column(versions, sampledIds)),
    reward: 0,
  };
}

export function trajectoryOf(
  reward,
  steps = [stepOf([1], [2])],
  episode = { id: '0.0', groupId: '0', task: { id: 'task' } },
) {
  const ids = { episodeId: episode.id, groupId: episode.groupId, taskId: episode.task.id };
  return { ...ids, reward, parts: {}, steps, messages: [], endReason: 'done', spans: [] };
}

export function tasksOf(count) {
  return Array.from({ length: count }, (_, i) => ({ id: `task-${i}`, prompt: '', label: i, metadata: {} }));
}
