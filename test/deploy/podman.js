// A Podman whose settings, images and containers are all in a temporary folder, and which pulls nothing.

import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run, start } from '../support/child.js';
import { tempFolder } from '../support/files.js';
import { OUTSIDE_ENVIRONMENT, succeed } from './checkout.js';

/** Podman's default limits exceed the hard limits of some machines, where even root may not raise them. */
const ULIMITS = Object.entries({ nofile: 'open files', nproc: 'processes' }).map(([name, label]) => {
  const [, hard] = new RegExp(`^Max ${label} +\\S+ +(\\S+)`, 'm').exec(
    readFileSync('/proc/self/limits', 'utf8'),
  );
  const limit = Math.min(Number(hard) || Infinity, 16_384);
  return `${name}=${limit}:${limit}`;
});

/** runc and cgroupfs need no systemd, and take either version of cgroups. */
const settingsFiles = (folder) => ({
  CONTAINERS_CONF: `[containers]
default_ulimits = ${JSON.stringify(ULIMITS)}
log_driver = "k8s-file"
[network]
network_config_dir = "${folder}/networks"
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "none"
lock_type = "file"
pull_policy = "never"
tmp_dir = "${folder}/engine"
`,
  CONTAINERS_STORAGE_CONF: `[storage]
driver = "overlay"
graphroot = "${folder}/images"
runroot = "${folder}/run"
[storage.options.overlay]
skip_mount_home = "true"
`,
  CONTAINERS_REGISTRIES_CONF: 'unqualified-search-registries = []\n',
});

export class Podman {
  #options;

  constructor(t) {
    const folder = tempFolder({
      // Podman needs its folder to remove its containers.
      after: (removeFolder) =>
        t.after(() => this.ask('rm', '--all', '--force', '--time=0').finally(removeFolder)),
    });
    const env = { ...OUTSIDE_ENVIRONMENT, TMPDIR: folder };
    mkdirSync(join(folder, 'networks'));
    for (const [variable, text] of Object.entries(settingsFiles(folder)))
      writeFileSync((env[variable] = join(folder, variable.toLowerCase())), text);
    this.#options = { env };
  }

  /** Runs a command that must succeed, and resolves to its output. */
  async ask(...args) {
    return (await succeed('podman', args, this.#options)).trim();
  }

  /** Resolves to a command's exit status. */
  async status(...args) {
    return (await run('podman', args, this.#options)).code;
  }

  async inspect(name) {
    return JSON.parse(await this.ask('inspect', name))[0];
  }

  /** Runs a container until the test `t` ends. The Child has its output and its `name`, and passes signals on. */
  start(t, ...args) {
    const name = `test-${crypto.randomUUID()}`;
    t.after(() => this.ask('rm', '--force', '--time=0', name));
    return Object.assign(start(t, 'podman', ['run', '--name', name, ...args], this.#options), { name });
  }

  /** The build has no network. It sees npm's cache, and what it writes there is thrown away. */
  build(context, tag) {
    const cache = execFileSync('npm', ['config', 'get', 'cache'], { encoding: 'utf8' }).trim();
    return this.ask(
      ...['build', '--pull=never', '--network=none', '--layers=false', '--tag', tag],
      // The OCI format has no health check.
      ...['--format=docker', `--volume=${cache}:/root/.npm:O`],
      ...ULIMITS.map((limit) => `--ulimit=${limit}`),
      context,
    );
  }
}
