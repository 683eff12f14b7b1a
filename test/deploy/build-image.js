import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { importBaseImage } from './base-image.js';
import { CHECKOUT, copyOfCheckout, succeed } from './checkout.js';

/** The name that the chart gives the image when its repository is `localhost/mproxy`. */
export const IMAGE = `localhost/mproxy:${JSON.parse(readFileSync(join(CHECKOUT, 'package.json'), 'utf8')).version}`;

/** Builds the Dockerfile as `IMAGE`, on a stand-in for its base image. Resolves to the stand-in's name. */
export async function buildImage(t, podman) {
  const [base] = /(?<=^FROM )\S+/m.exec(readFileSync(join(CHECKOUT, 'Dockerfile'), 'utf8'));
  const major = /\d+/.exec(base)[0];
  assert.ok(
    process.version.startsWith(`v${major}.`),
    `run this on Node ${major}, which stands in for ${base}`,
  );
  assert.equal(process.getuid(), 0, 'run this as root');

  const standIn = `docker.io/library/${base}`;
  await importBaseImage(t, podman, standIn);
  const checkout = await copyOfCheckout(t);
  // This fills npm's cache for the build, and leaves something for .dockerignore to keep out.
  await succeed('npm', ['ci', '--ignore-scripts', '--prefer-offline'], { cwd: checkout });
  await podman.build(checkout, IMAGE);
  return standIn;
}
