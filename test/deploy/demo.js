import assert from 'node:assert/strict';
import { poll } from '../support/polling.js';

async function download(url) {
  const response = await fetch(url);
  assert.equal(response.status, 200, url);
  return response.text();
}

/** Asserts that a running `mproxy demo` relays messages, serves its inspector whole, and stops cleanly. */
export async function assertDemoWorks(demo) {
  const [, inspector] = await demo.printed(/^Inspector +(http\S+)\n/m);
  await demo.printed(/dashboard .*PUBLISH .*home\/garage\/temperature/);
  assert.match(await download(new URL('api/clients', inspector)), /thermostat/);

  await poll(async () =>
    /Outside\/Celsius.*-12/.test(await download(new URL('api/packets?topicPart=NDATA', inspector))),
  );
  assert.match(await download(new URL('api/packets?q=watts', inspector)), /cbor/);
  assert.match(await download(new URL('api/why?topic=home/door&client=panel', inspector)), /letter case/);

  const assets = [...(await download(inspector)).matchAll(/(?:src|href)="([^":]+)"/g)].map(
    ([, path]) => path,
  );
  assert.ok(assets.some((path) => path.endsWith('.js')));
  for (const path of assets) assert.notEqual(await download(new URL(path, inspector)), '');
  assert.equal((await demo.stop('SIGTERM')).code, 0);
}
