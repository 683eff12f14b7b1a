import { fileURLToPath } from 'node:url';
import { run, start } from './child.js';

/** The built command; `npm test` builds it first. */
export const COMMAND = fileURLToPath(new URL('../../dist/cmd/mproxy.js', import.meta.url));

const ON_FREE_LOOPBACK_PORTS = {
  MQTT_HOST: '127.0.0.1',
  MQTT_PORT: 0,
  MQTTS_PORT: 0,
  WS_HOST: '127.0.0.1',
  WS_PORT: 0,
  WSS_PORT: 0,
  METRICS_HOST: '127.0.0.1',
  METRICS_PORT: 'off',
};

/** An environment with these settings, named without their prefix. */
export function environment(settings) {
  const entries = Object.entries({ ...ON_FREE_LOOPBACK_PORTS, ...settings }).filter(
    ([, value]) => value !== undefined,
  );
  return {
    PATH: process.env.PATH,
    ...Object.fromEntries(entries.map(([name, value]) => [`MPROXY_${name}`, value])),
  };
}

export function runCommand(args, settings = {}, options = {}) {
  return run(process.execPath, [COMMAND, ...args], { env: environment(settings), ...options });
}

function hasFields(line, fields) {
  return Object.entries(fields).every(([name, want]) =>
    want instanceof RegExp ? want.test(line[name]) : line[name] === want,
  );
}

/**
 * Waits for a Child that runs the proxy to start, and adds its parsed log, its first log line and its listeners to it.
 */
export async function serving(child) {
  const lines = [];
  let parsedUpTo = 0;
  child.lines = () => {
    const end = child.stdout.lastIndexOf('\n') + 1;
    for (const line of child.stdout.slice(parsedUpTo, end).split('\n'))
      if (line) lines.push(JSON.parse(line));
    parsedUpTo = end;
    return lines;
  };
  /** Resolves to the `nth` log line that has these fields; a RegExp matches a part. */
  child.logged = (fields, nth = 1) =>
    child.until(() => child.lines().filter((line) => hasFields(line, fields))[nth - 1]);
  child.started = await child.logged({ msg: /^listening/ });
  child.urls = Object.fromEntries(child.started.listeners.map(({ url }) => [url.split(':')[0], url]));
  child.url = child.started.listeners[0].url;
  child.port = Number(new URL(child.url).port);
  return child;
}

/** Runs the proxy until the test `t` ends. `urls` has each listener by scheme; `url` and `port` are the first one's. */
export function startProxy(t, settings, options = {}) {
  return serving(start(t, process.execPath, [COMMAND], { env: environment(settings), ...options }));
}
