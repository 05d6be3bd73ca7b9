/** Small git repositories with a real bug each, as SWE-bench rows. The fix is a later commit, as in a real clone. */
import { execFileSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

export const BUGS = [
  {
    name: 'median',
    problem: 'median([1, 2, 3, 4]) gives 3, not 2.5.',
    source:
      'def median(values):\n    ordered = sorted(values)\n    middle = len(ordered) // 2\n    return ordered[middle]\n',
    wrong: '    return ordered[middle]\n',
    right: '    return (ordered[middle] + ordered[~middle]) / 2\n',
    kept: 'median([3, 1, 2]) == 2',
    fixed: 'median([1, 2, 3, 4]) == 2.5',
  },
  {
    name: 'chunks',
    problem: 'chunks drops the last, shorter chunk.',
    source:
      'def chunks(items, size):\n    starts = range(0, len(items) - size + 1, size)\n    return [items[i:i + size] for i in starts]\n',
    wrong: '    starts = range(0, len(items) - size + 1, size)\n',
    right: '    starts = range(0, len(items), size)\n',
    kept: 'chunks("abcd", 2) == ["ab", "cd"]',
    fixed: 'chunks("abc", 2) == ["ab", "c"]',
  },
  {
    name: 'is_leap',
    problem: '1900 is taken for a leap year.',
    source: 'def is_leap(year):\n    return year % 4 == 0\n',
    wrong: '    return year % 4 == 0\n',
    right: '    return year % 4 == 0 and (year % 100 != 0 or year % 400 == 0)\n',
    kept: 'is_leap(2000) and not is_leap(2023)',
    fixed: 'not is_leap(1900)',
  },
  {
    name: 'newest',
    problem: 'Version 1.9 is held to be newer than 1.10.',
    source: 'def newest(versions):\n    return max(versions)\n',
    wrong: '    return max(versions)\n',
    right: '    return max(versions, key=lambda v: [int(n) for n in v.split(".")])\n',
    kept: 'newest(["1.2", "2.0"]) == "2.0"',
    fixed: 'newest(["1.9", "1.10"]) == "1.10"',
  },
];

/** Makes the repository `repos/example/NAME`, and returns its row. */
export function writeRepository(repos, bug) {
  const folder = join(repos, 'example', bug.name);
  const identity = [
    '-c',
    'user.name=test',
    '-c',
    'user.email=test@example.invalid',
    '-c',
    'commit.gpgsign=false',
  ];
  const git = (...args) => execFileSync('git', ['-C', folder, ...identity, ...args], { encoding: 'utf8' });
  const commit = (message, files) => {
    for (const [path, content] of Object.entries(files)) {
      mkdirSync(dirname(join(folder, path)), { recursive: true });
      writeFileSync(join(folder, path), content);
    }
    git('add', '--all');
    git('commit', '--quiet', '--message', message);
    return git('rev-parse', 'HEAD').trim();
  };
  mkdirSync(folder, { recursive: true });
  git('init', '--quiet');
  const tests = `from lib import ${bug.name}\n\ndef test_kept():\n    assert ${bug.kept}\n`;
  const base = commit('Start', { 'lib.py': bug.source, 'tests/test_lib.py': tests });
  commit('The fix', {
    'lib.py': bug.source.replace(bug.wrong, bug.right),
    'tests/test_lib.py': `${tests}\ndef test_fixed():\n    assert ${bug.fixed}\n`,
  });
  return {
    instance_id: `example__${bug.name}-1`,
    repo: `example/${bug.name}`,
    base_commit: base,
    problem_statement: bug.problem,
    patch: git('diff', base, '--', 'lib.py'),
    test_patch: git('diff', base, '--', 'tests'),
    FAIL_TO_PASS: '["tests/test_lib.py::test_fixed"]',
    PASS_TO_PASS: '["tests/test_lib.py::test_kept"]',
  };
}
