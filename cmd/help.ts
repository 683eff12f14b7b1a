import { settingsAsText } from '../lib/config/describe.js';
import { usageOf } from './usage.js';

const CAPTURES = 'A capture may be a file, a folder of them, or - for standard input.';
const SETTINGS = `Each variable is also a flag, which beats it: MPROXY_MQTT_PORT is --mqtt-port. A secret has only its --…-file.
A listener's port may be off, or 0 for any free one. Lists are comma-separated. Defaults are in brackets.`;

export function run([command = '']: string[]): void {
  const own = usageOf(command);
  const parts =
    own === ''
      ? [
          'mproxy: a transparent MQTT inspection proxy',
          `Usage:\n${usageOf()}\n${CAPTURES}`,
          SETTINGS,
          settingsAsText(),
        ]
      : [
          `Usage:\n${own}`,
          ...(/--file|FILE…/.test(own) ? [CAPTURES] : []),
          'mproxy --help lists the settings.',
        ];
  process.stdout.write(`${parts.join('\n\n')}\n`);
}
