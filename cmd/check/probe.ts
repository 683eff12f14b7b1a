// `mproxy check --probe`: detects the broker's dialect by publishing to topics that only some brokers treat specially.
// A dialect is the way in which a broker reads topic names. RabbitMQ, for example, treats `.` as `/`.

import { randomBytes } from 'node:crypto';
import {
  createProxy,
  type DialectName,
  type Handler,
  type Packet,
  type TargetOptions,
} from '../../lib/api.js';
import { PREFIX, type Settings } from '../../lib/config/settings.js';
import { scriptedStream } from '../../lib/tools/check/scripted-stream.js';
import { PROBE } from '../../lib/transport/dialer.js';
import { withoutQuery } from '../../lib/transport/endpoint.js';
import { DISCONNECT, encodePacket } from '../../lib/wire/codec.js';
import type { CheckResult } from './result.js';

/**
 * How long to wait for a message, in milliseconds. EMQX delays a message by at least a second, and checks once a
 * second.
 */
const DELIVERY_TIMEOUT = 3000;

export interface Credentials {
  readonly username: string | undefined;
  readonly password: Buffer | undefined;
}

/**
 * A filter to subscribe to and a topic to publish to. In both, `~` stands for a random prefix that is unique to the
 * trial.
 */
interface Trial {
  readonly filter: string;
  readonly topic: string;
}

/** The broker has the trial's dialect if the message arrives on the topic `~/a/b`. */
const DIALECT_TRIALS: readonly (Trial & { readonly dialect: DialectName })[] = [
  { dialect: 'rabbitmq', filter: '~/#', topic: '~/a.b' },
  { dialect: 'activemq', filter: '~/#', topic: '~/a/b?x=1' },
  { dialect: 'activemq', filter: '~/a/#', topic: '~/c,~/a/b' },
  { dialect: 'emqx', filter: '~/#', topic: '$delayed/1/~/a/b' },
  { dialect: 'emqx', filter: '$exclusive/~/a/b', topic: '~/a/b' },
];
/** A trial that succeeds on every broker. If it fails, the other trials would prove nothing. */
const BASELINE: Trial = { filter: '~/#', topic: '~/a/b' };

/**
 * Runs one trial on a new connection, because a broker may disconnect a client for an unusual topic. Resolves to
 * undefined if the message arrived on `~/a/b`, and otherwise to the reason why it did not.
 */
function runTrial(
  { filter, topic }: Trial,
  target: TargetOptions,
  credentials: Credentials,
  connectTimeout: number,
): Promise<string | undefined> {
  const clientId = `mproxyprobe${randomBytes(6).toString('hex')}`;
  const withPrefix = (name: string): string => name.replaceAll('~', clientId);
  const bytesOf = (...packets: Packet[]): Buffer =>
    Buffer.concat(packets.map((packet) => encodePacket(packet, 4)));
  const device = scriptedStream(
    bytesOf(
      { cmd: 'connect', clientId, keepalive: 60, ...credentials },
      { cmd: 'subscribe', messageId: 1, subscriptions: [{ topic: withPrefix(filter), qos: 0 }] },
    ),
  );
  return new Promise((resolve) => {
    let timer: NodeJS.Timeout | undefined;
    const finish = (failure: string | undefined): void => {
      clearTimeout(timer);
      device.push(DISCONNECT);
      setImmediate(resolve, failure);
    };
    // The `connect` hook runs once the broker has accepted the client, and `subscribe` once it has granted the filter.
    const observer: Handler = {
      connect: () => void (timer = setTimeout(finish, DELIVERY_TIMEOUT, 'its own message did not come back')),
      subscribe: () =>
        void device.push(
          bytesOf({
            cmd: 'publish',
            topic: withPrefix(topic),
            payload: '',
            qos: 0,
            dup: false,
            retain: false,
          }),
        ),
      packet(_client, { direction, type, topic: name, reasonNames: [code = ''] }): void {
        if (type === 'suback' && !code.startsWith('granted')) finish('the broker refused its subscription');
        else if (type === 'publish' && direction === 'downlink')
          finish(
            name === withPrefix(BASELINE.topic) ? undefined : 'its own message came back under another name',
          );
      },
      disconnect(_client, { message }): void {
        finish(message);
      },
    };
    // The scripted device reaches the broker through a proxy of its own. `PROBE` is its placeholder client address.
    createProxy({ target, connectTimeout, handlers: [observer] }).handle(device, PROBE);
  });
}

/**
 * Detects the dialect, and compares it with the setting. It publishes only unretained messages, under random topics.
 */
export async function probe(
  target: TargetOptions,
  settings: Settings,
  credentials: Credentials,
): Promise<CheckResult> {
  const { TARGET_DIALECT: configured, CONNECT_TIMEOUT: timeout } = settings;
  const broker = withoutQuery(target.url);
  const failure = await runTrial(BASELINE, target, credentials, timeout);
  if (failure !== undefined) {
    const advice =
      'The probe must log in, and publish and subscribe under mproxyprobe…/; --user and --password-stdin name a user who may.';
    return { isGood: false, lines: [`${broker}: cannot tell the dialect: ${failure}`, advice] };
  }
  const failures = await Promise.all(
    DIALECT_TRIALS.map((trial) => runTrial(trial, target, credentials, timeout)),
  );
  const succeeded = DIALECT_TRIALS.filter((_, index) => failures[index] === undefined);
  const [detected = 'standard', secondDialect] = new Set(succeeded.map(({ dialect }) => dialect));
  const evidence = succeeded.map(({ filter, topic }) =>
    `  a message to ${topic} arrived as ${BASELINE.topic}, by the filter ${filter}`.replaceAll('~', 'x'),
  );
  if (secondDialect !== undefined)
    return { isGood: false, lines: [`${broker}: no one dialect fits`, ...evidence] };
  const verdict =
    detected === configured
      ? `${PREFIX}TARGET_DIALECT=${configured} fits.`
      : `${PREFIX}TARGET_DIALECT is ${configured}; set ${PREFIX}TARGET_DIALECT=${detected}`;
  return {
    isGood: detected === configured,
    lines: [`${broker}: the dialect is ${detected}`, ...evidence, verdict],
  };
}
