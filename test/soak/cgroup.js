// Applies a real memory limit, as a container does, through a child of this process's cgroup.

import { existsSync, mkdirSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';

function ownCgroup() {
  const lines = readFileSync('/proc/self/cgroup', 'utf8');
  const [, v1] = /^\d+:memory:(.*)$/m.exec(lines) ?? [];
  if (v1 !== undefined) {
    // A container that shares the host's cgroup namespace has its own cgroup mounted as the root.
    const folder = [`/sys/fs/cgroup/memory${v1}`, '/sys/fs/cgroup/memory'].find(existsSync);
    return { folder, limit: 'memory.limit_in_bytes', swap: 'memory.swappiness' };
  }
  return {
    folder: `/sys/fs/cgroup${/^0::(.*)$/m.exec(lines)[1]}`,
    limit: 'memory.max',
    swap: 'memory.swap.max',
  };
}

/** Returns the program and arguments that run `command` under the limit. The cgroup is removed when the scope ends. */
export function underMemoryLimit(scope, bytes, command) {
  const { folder, limit, swap } = ownCgroup();
  const child = `${folder}/mproxy-soak-${process.pid}`;
  try {
    mkdirSync(child);
    scope.after(() => rmdirSync(child));
    writeFileSync(`${child}/${limit}`, String(bytes));
    if (existsSync(`${child}/${swap}`)) writeFileSync(`${child}/${swap}`, '0');
  } catch (cause) {
    throw new Error(`this part needs the right to create a memory cgroup in ${folder}`, { cause });
  }
  return ['sh', ['-c', 'echo $$ >"$0/cgroup.procs" && exec "$@"', child, ...command]];
}
