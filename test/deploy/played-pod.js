// Runs the chart's pod with `podman kube play`. The pod's network has only loopback, so clients run inside it.

import { stringify } from 'yaml';
import { run, start } from '../support/child.js';
import { tempFile } from '../support/files.js';

const NAME = 'mqtt';
const GET = `const answer = await fetch(process.argv[1]); console.log(await answer.text()); process.exit(answer.ok ? 0 : 1)`;

/** Podman would publish the ports on this machine, and run the probes with a `curl` that the image lacks. */
function withoutPortsAndProbes(container) {
  return Object.fromEntries(Object.entries(container).filter(([field]) => !/^ports$|Probe$/.test(field)));
}

/** `configMaps` has the files of the user's own ConfigMaps, by ConfigMap name. */
export async function playPod(t, podman, release, configMaps) {
  const { metadata, spec } = release.pod;
  const manifests = [
    ...release.all.filter(({ kind }) => kind === 'ConfigMap'),
    ...Object.entries(configMaps).map(([name, data]) => ({
      apiVersion: 'v1',
      kind: 'ConfigMap',
      metadata: { name },
      data,
    })),
    {
      apiVersion: 'v1',
      kind: 'Pod',
      // Podman limits annotations to the length of labels, which a checksum exceeds.
      metadata: { name: NAME, labels: metadata.labels },
      spec: { ...spec, containers: spec.containers.map(withoutPortsAndProbes) },
    },
  ];
  const file = tempFile(
    t,
    'pod.yaml',
    manifests.map((one) => stringify(one, { version: '1.1' })).join('---\n'),
  );
  t.after(async () => {
    await podman.ask('pod', 'rm', '--force', '--time=0', NAME);
    await podman.ask('volume', 'rm', '--all');
  });
  await podman.ask('kube', 'play', '--network=none', file);

  const { State } = await podman.inspect(
    await podman.ask('pod', 'inspect', '--format={{.InfraContainerID}}', NAME),
  );
  const inside = (...command) => ['nsenter', [`--net=/proc/${State.Pid}/ns/net`, ...command]];
  const get = ({ ports }, { port, path }) => {
    const { containerPort } = ports.find(({ name }) => name === port);
    return run(
      ...inside(
        process.execPath,
        '--input-type=module',
        '--eval',
        GET,
        `http://127.0.0.1:${containerPort}${path}`,
      ),
    );
  };
  return {
    nameOf: (container) => `${NAME}-${container.name}`,
    run: (...command) => run(...inside(...command)),
    start: (...command) => start(t, ...inside(...command)),
    passes: async (container, probe) => (await get(container, container[`${probe}Probe`].httpGet)).code === 0,
    scrape: async (container, endpoint) => (await get(container, endpoint)).stdout,
  };
}
