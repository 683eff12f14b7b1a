// Runs a rendered pod as the kubelet would, but with local processes in place of containers.

import { chmodSync, mkdirSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { poll } from '../support/polling.js';
import { start } from '../support/child.js';
import { COMMAND, serving } from '../support/command.js';
import { tempFolder } from '../support/files.js';
import { variablesOf } from './helm.js';

export class Pod {
  #t;
  #release;
  #objects;
  #folders;
  #versions = 0;

  /** `objects` has the files of the user's Secrets and ConfigMaps, by the object's name. */
  constructor(t, release, objects = {}) {
    this.#t = t;
    this.#release = release;
    this.#objects = objects;
    const claims = release.StatefulSet?.spec.volumeClaimTemplates?.map(({ metadata }) => metadata) ?? [];
    const volumes = [...(release.pod.spec.volumes ?? []), ...claims];
    this.#folders = new Map(volumes.map(({ name }) => [name, tempFolder(t)]));
    for (const volume of volumes) {
      const folder = this.#folders.get(volume.name);
      if (!sourceName(volume)) chmodSync(folder, 0o777);
      else for (const file of this.#project(volume)) symlinkSync(join('..data', file), join(folder, file));
    }
  }

  /** Changes a Secret or ConfigMap under the running pod. */
  update(name, files) {
    this.#objects[name] = files;
    this.#project(this.#release.pod.spec.volumes.find((volume) => sourceName(volume) === name));
  }

  async startBroker() {
    const { broker } = this.#release;
    const [program, ...args] = broker.command.map((word) => this.#localize(broker, word));
    const child = start(this.#t, program, args);
    await child.printed(/mosquitto version \S+ running/);
    return child;
  }

  startProxy() {
    const { proxy } = this.#release;
    const variables = Object.entries(variablesOf(proxy)).map(([name, value]) => [
      name,
      value === '0.0.0.0' ? '127.0.0.1' : this.#localize(proxy, value),
    ]);
    return serving(start(this.#t, process.execPath, [COMMAND], { env: Object.fromEntries(variables) }));
  }

  /** Resolves to whether the proxy's `startup`, `liveness` or `readiness` probe passes. */
  async passes(probe) {
    const { path, port } = this.#release.proxy[`${probe}Probe`].httpGet;
    return (await fetch(`http://127.0.0.1:${this.#containerPort(port)}${path}`)).ok;
  }

  ready() {
    return poll(() => this.passes('readiness'));
  }

  /** Where the Service sends the clients of one of its ports. */
  url(portName, path = '') {
    const { ports } = this.#release.named('Service', 'mqtt-mproxy').spec;
    const { targetPort } = ports.find(({ name }) => name === portName);
    return `${portName}://127.0.0.1:${this.#containerPort(targetPort)}${path}`;
  }

  #containerPort(portName) {
    return this.#release.proxy.ports.find(({ name }) => name === portName).containerPort;
  }

  /** Turns the paths inside a container into those of the local folders. */
  #localize(container, text) {
    return (container.volumeMounts ?? []).reduce(
      (result, { name, mountPath }) =>
        result === mountPath
          ? this.#folders.get(name)
          : result.replaceAll(`${mountPath}/`, () => `${this.#folders.get(name)}/`),
      text,
    );
  }

  /** Writes the files as the kubelet does: into a new folder, to which a symbolic link is then switched. */
  #project(volume) {
    const folder = this.#folders.get(volume.name);
    const own = this.#release.named('ConfigMap', sourceName(volume))?.data;
    const data = own ?? this.#objects[sourceName(volume)];
    const items = volume.secret?.items ?? Object.keys(data).map((key) => ({ key, path: key }));
    const version = join(folder, `..${++this.#versions}`);
    mkdirSync(version);
    for (const { key, path } of items)
      writeFileSync(join(version, path), own ? this.#localize(this.#release.broker, data[key]) : data[key]);
    symlinkSync(version, join(folder, '..next'));
    renameSync(join(folder, '..next'), join(folder, '..data'));
    return items.map(({ path }) => path);
  }
}

function sourceName({ secret, configMap }) {
  return secret?.secretName ?? configMap?.name;
}
