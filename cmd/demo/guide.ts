// The instructions that the demo prints when it starts.

import { basename, delimiter, dirname } from 'node:path';
import type { Service } from '../../lib/service/service.js';
import { parseEndpoint } from '../../lib/transport/endpoint.js';

/**
 * The command that runs this program from another terminal, in any folder. A `mproxy` in `node_modules/.bin` does not
 * count as being on the PATH, because npm adds that folder only for its own child processes.
 */
export function ownCommand(path: string, searchPath = ''): string {
  const folder = dirname(path);
  if (
    basename(path) === 'mproxy' &&
    basename(folder) !== '.bin' &&
    searchPath.split(delimiter).includes(folder)
  )
    return 'mproxy';
  return /^[\w/\\:.@-]+$/.test(path) ? `node ${path}` : `node "${path}"`;
}

function inspectorCommands(inspector: string | undefined): string {
  if (inspector === undefined) return '';
  const command = ownCommand(process.argv[1] ?? '', process.env.PATH);
  return `
From another terminal, follow one device, or ask why the panel gets nothing:

  ${command} tail --url ${inspector} --client old-sensor
  ${command} why home/door --url ${inspector} --client panel
`;
}

export function guide({ urls, featureUrls }: Service): string {
  const { host, port } = parseEndpoint(urls[0] ?? '');
  return `
mproxy demo: a few devices and a dashboard talk to an embedded broker, through the proxy.

  thermostat     publishes to home/kitchen/temperature    allowed
  old-sensor     publishes °F to legacy/garage            rewritten to °C on home/garage/temperature
  doorbell       publishes to admin/unlock                denied
  meter          publishes CBOR to home/meter             decoded in the inspector
  boiler         publishes Sparkplug B                    decoded by its birth
  door           publishes to home/door                   but panel never gets it

Inspector   ${featureUrls.inspector ?? 'off'}
Listeners   ${urls.join('  ')}

Connect your own client. The embedded broker, Aedes, speaks MQTT 3.1.1 only, not MQTT 5.

  mosquitto_sub -h ${host} -p ${port} -t 'home/#' -v
  mosquitto_pub -h ${host} -p ${port} -t home/hall/light -m on
${inspectorCommands(featureUrls.inspector)}
Ctrl-C stops it.

`;
}
