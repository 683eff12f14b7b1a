// The cluster can reach no registry, so it gets its images from an archive.

import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import { buildImage, IMAGE } from '../deploy/build-image.js';
import { succeed } from '../deploy/checkout.js';
import { CHART } from '../deploy/helm.js';
import { Podman } from '../deploy/podman.js';
import { tempFolder } from '../support/files.js';
import { findProgram } from '../support/programs.js';

const { repository, tag } = parse(readFileSync(join(CHART, 'values.yaml'), 'utf8')).broker.image;

/** The stand-in base image takes this name. It holds Mosquitto, `mosquitto_pub`, Node and a shell. */
export const BROKER_IMAGE = `docker.io/library/${repository}:${tag}`;

/** The container that holds a pod's namespaces. `cluster.sh` names it too. */
const PAUSE_IMAGE = 'localhost/pause:1';

async function importPauseImage(t, podman) {
  const folder = tempFolder(t);
  cpSync(findProgram('catatonit'), join(folder, 'pause'), { dereference: true });
  await succeed('tar', ['--create', '--file', 'pause.tar', 'pause'], { cwd: folder });
  await podman.ask('import', '--change=ENTRYPOINT ["/pause", "-P"]', join(folder, 'pause.tar'), PAUSE_IMAGE);
}

export async function saveImages(t, archive) {
  const podman = new Podman(t);
  await podman.ask('tag', await buildImage(t, podman), BROKER_IMAGE);
  await importPauseImage(t, podman);
  await podman.ask('save', '--multi-image-archive', '--output', archive, IMAGE, BROKER_IMAGE, PAUSE_IMAGE);
}
