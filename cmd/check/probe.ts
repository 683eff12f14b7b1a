import { randomBytes } from 'node:crypto';
import {
  createProxy,
  type DialectName,
  type Handler,
  type Packet,
  type TargetOptions,
} from '../../lib/api.js';
import { PREFIX, type Settings } from '../../lib/config/settings.js';
import { scripted } from '../../lib/service/check/visitor.js';
import { PROBE } from '../../lib/transport/dialer.js';
import { withoutQuery } from '../../lib/transport/endpoint.js';
import { DISCONNECT, encodePacket } from '../../lib/wire/codec.js';
import type { Finding } from './result.js';

/** For a message that may never come. EMQX's shortest delay is a second, and it looks once a second. */
const PATIENCE = 3000;

export interface Credentials {
  readonly username: string | undefined;
  readonly password: Buffer | undefined;
}

/** In each name, `~` stands for the trial's own random topic. */
interface Trial {
  readonly filter: string;
  readonly topic: string;
}

/** A broker is of this dialect if the message arrives as `~/a/b`. */
const SIGNS: readonly (Trial & { readonly dialect: DialectName })[] = [
  { dialect: 'rabbitmq', filter: '~/#', topic: '~/a.b' },
  { dialect: 'activemq', filter: '~/#', topic: '~/a/b?x=1' },
  { dialect: 'activemq', filter: '~/a/#', topic: '~/c,~/a/b' },
  { dialect: 'emqx', filter: '~/#', topic: '$delayed/1/~/a/b' },
  { dialect: 'emqx', filter: '$exclusive/~/a/b', topic: '~/a/b' },
];
const PLAIN: Trial = { filter: '~/#', topic: '~/a/b' };

/** On a connection of its own, since a broker may hang up on a name. Resolves to why the message did not arrive as `~/a/b`. */
function attempt(
  { filter, topic }: Trial,
  target: TargetOptions,
  credentials: Credentials,
  connectTimeout: number,
): Promise<string | undefined> {
  const clientId = `mproxyprobe${randomBytes(6).toString('hex')}`;
  const own = (name: string): string => name.replaceAll('~', clientId);
  const bytesOf = (...packets: Packet[]): Buffer =>
    Buffer.concat(packets.map((packet) => encodePacket(packet, 4)));
  const device = scripted(
    bytesOf(
      { cmd: 'connect', clientId, keepalive: 60, ...credentials },
      { cmd: 'subscribe', messageId: 1, subscriptions: [{ topic: own(filter), qos: 0 }] },
    ),
  );
  return new Promise((resolve) => {
    let timer: NodeJS.Timeout | undefined;
    const finish = (failure: string | undefined): void => {
      clearTimeout(timer);
      device.push(DISCONNECT);
      setImmediate(resolve, failure);
    };
    const watcher: Handler = {
      connect: () => void (timer = setTimeout(finish, PATIENCE, 'its own message did not come back')),
      subscribe: () =>
        void device.push(
          bytesOf({ cmd: 'publish', topic: own(topic), payload: '', qos: 0, dup: false, retain: false }),
        ),
      packet(_client, { direction, type, topic: name, reasonNames: [code = ''] }): void {
        if (type === 'suback' && !code.startsWith('granted')) finish('the broker refused its subscription');
        else if (type === 'publish' && direction === 'downlink')
          finish(name === own(PLAIN.topic) ? undefined : 'its own message came back under another name');
      },
      disconnect(_client, { message }): void {
        finish(message);
      },
    };
    createProxy({ target, connectTimeout, handlers: [watcher] }).handle(device, PROBE);
  });
}

/** Finds the broker's dialect, by unretained messages under random topics of its own. */
export async function probe(
  target: TargetOptions,
  settings: Settings,
  credentials: Credentials,
): Promise<Finding> {
  const { TARGET_DIALECT: given, CONNECT_TIMEOUT: timeout } = settings;
  const broker = withoutQuery(target.url);
  const failure = await attempt(PLAIN, target, credentials, timeout);
  if (failure !== undefined) {
    const need =
      'The probe must log in, and publish and subscribe under mproxyprobe…/; --user and --password-stdin name a user who may.';
    return { isGood: false, lines: [`${broker}: cannot tell the dialect: ${failure}`, need] };
  }
  const failures = await Promise.all(SIGNS.map((sign) => attempt(sign, target, credentials, timeout)));
  const seen = SIGNS.filter((_, index) => failures[index] === undefined);
  const [found = 'standard', other] = new Set(seen.map(({ dialect }) => dialect));
  const evidence = seen.map(({ filter, topic }) =>
    `  a message to ${topic} arrived as ${PLAIN.topic}, by the filter ${filter}`.replaceAll('~', 'x'),
  );
  if (other !== undefined) return { isGood: false, lines: [`${broker}: no one dialect fits`, ...evidence] };
  const verdict =
    found === given
      ? `${PREFIX}TARGET_DIALECT=${given} fits.`
      : `${PREFIX}TARGET_DIALECT is ${given}; set ${PREFIX}TARGET_DIALECT=${found}`;
  return { isGood: found === given, lines: [`${broker}: the dialect is ${found}`, ...evidence, verdict] };
}
