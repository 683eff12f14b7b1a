// One world's proxy, made from settings as the command makes it, in front of a Mosquitto of its own.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { startMosquitto } from '../support/brokers.js';
import { environment } from '../support/command.js';
import { tempFolder } from '../support/files.js';
import { passwordsOf } from '../support/passwords.js';
import { aclText, rulesText } from './worlds.js';

const MODULES = [
  'lib/api.js',
  'lib/config/environment.js',
  'lib/service/capture.js',
  'lib/service/chain.js',
  'lib/service/plan.js',
  'lib/support/problems.js',
  'cmd/check/dry-run.js',
  'cmd/check/explain.js',
];
const PASSWORDS = passwordsOf('ann', 'bob', 'ann/x', '+');

/** The build at the URL `dist`. */
export async function load(dist = new URL('../../dist/', import.meta.url)) {
  return Object.assign({}, ...(await Promise.all(MODULES.map((path) => import(new URL(path, dist))))));
}

export async function startRig(t, build, { acl, rules, hasPrefix, isAudited }) {
  const broker = await startMosquitto(t, 'max_inflight_messages 0');
  const folder = tempFolder(t);
  const write = (name, text) => (writeFileSync(join(folder, name), text), join(folder, name));
  const { settings } = build.readSettings(
    environment({
      TARGET: broker.url,
      PASSWORD_FILE: write('passwords', PASSWORDS),
      ACL_FILE: acl && write('acl', aclText(acl)),
      RULES_FILE: rules && write('rules.yaml', rulesText(rules)),
      TOPIC_PREFIX: hasPrefix ? 't/%u/' : undefined,
      AUDIT_ONLY: String(isAudited),
      MQTT_PORT: '0',
      MQTTS_PORT: '0',
      WS_PORT: 'off',
      WSS_PORT: 'off',
    }),
  );
  const logger = pino({ level: 'silent' });
  // Worlds reload by hand, and thousands of watches would pile up.
  const { chain } = await build.planFor(settings, logger, new build.Problems(), AbortSignal.abort());
  const capture = build.capture(join(folder, 'capture'), settings, logger);
  const denials = [];
  const proxy = build.createProxy({
    ...build.relayOptions(settings),
    target: broker.url,
    listeners: [{ url: 'mqtt://127.0.0.1:0' }],
    handlers: [
      ...capture.handlers,
      { denial: (_client, denial) => denials.push(denial) },
      ...build.handlersOf(chain),
    ],
  });
  const [url] = await proxy.listen();
  const stop = async () => {
    await proxy.close(0);
    await capture.close();
  };
  t.after(stop);

  return {
    broker,
    proxy,
    denials,
    port: Number(new URL(url).port),
    reload(files) {
      if (files.acl) write('acl', aclText(files.acl));
      if (files.rules) write('rules.yaml', rulesText(files.rules));
      for (const name of Object.keys(files)) chain[name].reload();
    },
    check: (question) => build.explain(chain, settings, question),
    async checkCapture() {
      await stop();
      return build.dryRun(chain, settings, [join(folder, 'capture')]);
    },
  };
}
