// Types the commands of docs/securing.md into Bash, in order. Only the ports and the broker's host name differ from
// the page.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { startMosquitto } from '../support/brokers.js';
import { start } from '../support/child.js';
import { tempFile } from '../support/files.js';
import { freePorts } from '../support/net.js';
import { needs } from '../support/programs.js';
import { blocksOf, Terminal } from './terminal.js';

const PROGRAMS = needs('bash', 'openssl', 'mosquitto', 'mosquitto_pub', 'mosquitto_sub');

/** A second loopback address stands for the one at which other machines reach the broker. */
const PUBLIC_ADDRESS = '127.0.0.2';

/** The `name=value` fields of a log line in the pretty format. */
function fieldsOf(line) {
  const fields = [...line.matchAll(/(\w+)=(?:"(.*?)"|(\S+))/g)];
  return Object.fromEntries(fields.map(([, name, quoted, plain]) => [name, quoted ?? plain]));
}

test('the guide to securing a broker works as typed', PROGRAMS, async (t) => {
  const [brokerPort, plainPort, tlsPort] = await freePorts(3);
  const openBroker = await startMosquitto(t, `listener ${brokerPort} ${PUBLIC_ADDRESS}`, brokerPort);
  const terminal = new Terminal(t, { MPROXY_MQTTS_PORT: tlsPort });
  const blocks = blocksOf('securing.md', {
    1883: brokerPort,
    1884: plainPort,
    8883: tlsPort,
    'broker.example.com': PUBLIC_ADDRESS,
  });

  assert.ok(blocks.length > 15);
  for (const { language, text } of blocks) {
    if (language === 'console') {
      await terminal.checkTranscript(text);
    } else if (text.includes(' would deny ')) {
      await terminal.proxy.logged({ msg: 'would deny', ...fieldsOf(text) });
    } else if (text.startsWith('listener ')) {
      // The guide's check that the broker is out of reach proves something only if it was in reach before.
      await terminal.type(`mosquitto_pub -h ${PUBLIC_ADDRESS} -p ${brokerPort} -t home/light -m on`);
      await openBroker.stop();
      await start(t, 'mosquitto', ['-c', tempFile(t, 'mosquitto.conf', text)]).printed(/ running/);
    } else if (text.startsWith('mproxy --')) {
      await terminal.restartProxy(text);
    } else if (text.startsWith('mproxy suggest-acl')) {
      await terminal.type(`mosquitto_pub -p ${plainPort} -u door -t recorded/topic -m on -q 1`);
      // A clean stop writes the rest of the capture.
      await terminal.proxy.stop('SIGTERM');
      await terminal.type(text);
    } else if (language === 'sh') {
      await terminal.type(text);
    }
  }
  await terminal.type('mproxy check --env-file mproxy.env --user door --publish recorded/topic');
});
