/** Sends a request to the metrics port of a running proxy. Resolves to `{ status, headers, body }`. */
export async function ask(proxy, path, options) {
  const response = await fetch(new URL(path, proxy.started.metrics), options);
  return { status: response.status, headers: response.headers, body: await response.text() };
}

/** Every series of `/metrics`, by its name and labels as they are written. */
export async function scrape(proxy) {
  const { body } = await ask(proxy, '/metrics');
  const samples = [...body.matchAll(/^([^#\n].*) (\S+)$/gm)];
  return Object.fromEntries(samples.map(([, series, value]) => [series, Number(value)]));
}
