// Why a client is refused, thrown out or silent.

import { silenceOf } from '../diagnose/connection-checks.js';
import { endingOf, isOverdue, outageAdvice } from '../diagnose/close-cause.js';
import { isTypo } from '../diagnose/near-miss.js';
import type { Message } from '../model/message.js';
import type { Connection } from '../../store/connection.js';
import { clientTopic, type HistoryEntry } from '../../store/history.js';
import type { Finding, FindingCode } from '../../schema.js';
import { inside, nameOf, quoted, sentences, some, span } from '../wording.js';
import type { Device } from './devices.js';
import type { Scene } from './evidence.js';
import { lostPublish } from './sender-findings.js';

/** An end that is older says little about a client that is connected again. In milliseconds. */
const RECENT = 10 * 60_000;
const TOGETHER = 1000;

const STALLS: readonly FindingCode[] = [
  'gone-silent',
  'invalid-packet',
  'client-refused',
  'keepalive-missed',
];

const VERBS: Partial<Record<FindingCode, string>> = {
  'client-left': 'left',
  'hung-up-on-delivery': 'left',
  'taken-over': 'was thrown out over its client id',
};

export function outages({ recorder, ago }: Scene, only: string | undefined): Finding[] {
  return recorder.brokers
    .unreachable()
    .filter(({ target }) => target === (only ?? target))
    .map(({ target, since, cause, kind }) => ({
      code: 'broker-unreachable',
      message: sentences(
        `The broker ${target} cannot be reached, as first seen ${ago(Date.parse(since))}: ${cause}.`,
        outageAdvice(kind),
      ),
    }));
}

/** Undefined while it is open. */
export function ofEnding({ recorder, ago }: Scene, connection: Connection): Finding | undefined {
  const ending = endingOf(connection);
  if (!ending) return undefined;
  const { origin, closedAt, isAccepted, closed } = connection;
  if (ending.code === 'unknown' && recorder.brokers.wasClosedByOutage(connection))
    return {
      code: 'thrown-out',
      message: `${nameOf(origin)} lost its connection ${ago(closedAt)}, when the broker went down: it could not be reached just after.`,
    };
  const code = ending.code === 'version-refused' ? 'client-refused' : ending.code;
  const verb = closed?.by === 'client' && closed.code.startsWith('client-') ? 'left' : 'was thrown out';
  const what = isAccepted
    ? `${VERBS[code] ?? verb} ${ago(closedAt)}:`
    : `tried to connect ${ago(closedAt)}, but`;
  return { code, message: sentences(`${nameOf(origin)} ${what} ${ending.cause}.`, ending.advice) };
}

/** A client that was lately turned away, or felled by a bad packet, leaves nothing under the topic that it meant. */
export function thwartedSender(scene: Scene, devices: readonly Device[]): Finding[] {
  const isThwarted = (one: Connection, index: number): boolean => {
    if (scene.now - one.closedAt >= RECENT) return false;
    if (one.closed?.defect) return one.recentDefect?.type !== 'subscribe';
    return index === 0 && endingOf(one)?.code === 'client-refused';
  };
  const [last] = devices
    .flatMap(({ attempts }) => attempts.filter(isThwarted))
    .sort((one, other) => other.closedAt - one.closedAt);
  const finding = last && ofEnding(scene, last);
  return finding ? [{ ...finding, message: `${finding.message} It may be the sender.` }] : [];
}

/** Connections that end before their CONNECT have no id, so any of them may be the one that is missed. */
function rejections({ recorder, now, ago }: Scene): Finding[] {
  const recent = recorder.connections.rejections.filter(
    ({ closed }) => now - Date.parse(closed.time) < RECENT,
  );
  const causes = new Map(recent.toReversed().map((one) => [one.closed.message, one]));
  return [...causes.values()]
    .slice(-2)
    .reverse()
    .map(({ address, closed: { time, message, defect } }) => ({
      code: defect ? 'invalid-packet' : 'client-refused',
      message: `A connection from ${address}, which may be this client, ended ${ago(Date.parse(time))} before it told its id: ${defect ? `${defect.message} (${defect.clause})` : message}.`,
    }));
}

export function unknownClient(scene: Scene, clientId: string): Finding[] {
  const all = scene.recorder.connections.all();
  const wanted = clientId.toLowerCase();
  const similar = [...new Set(all.map(({ origin }) => origin.clientId))].filter(
    (id) => id.toLowerCase().includes(wanted) || isTypo(id.toLowerCase(), wanted),
  );
  const message = sentences(
    `No client ${quoted(clientId)} is connected, or among those that closed last.`,
    similar.length > 0 && `Similar ids: ${some(similar.map(quoted))}.`,
    'One that goes around the proxy is not seen.',
  );
  const nameless = all.find(
    ({ origin, closed, isAccepted }) => origin.clientId === '' && closed && !isAccepted,
  );
  const ending = nameless && ofEnding(scene, nameless);
  const guess = ending && { ...ending, message: `One with no id may be this client: ${ending.message}` };
  return [{ code: 'client-unknown', message }, ...(guess ? [guess] : []), ...rejections(scene)];
}

/** A broker gives no reason for a close, so what came before it is all there is to say. */
async function circumstances({ recorder }: Scene, { origin, closedAt, target }: Connection): Promise<string> {
  const others = recorder.connections
    .all()
    .filter((one) => one.origin !== origin && one.target === target && one.closed?.code === 'broker-closed')
    .filter((one) => Math.abs(one.closedAt - closedAt) < TOGETHER);
  if (others.length > 0)
    return `It closed ${others.length} more within a second, so it may have restarted, or the way to it broke.`;
  const [last] = await recorder.history.search(
    (one) => one.origin === origin && one.direction === 'uplink',
    1,
  );
  const topic = last?.type === 'publish' ? ` to ${quoted(clientTopic(last))}` : '';
  return sentences(
    last &&
      `That was ${span(closedAt - last.time)} after its ${last.type.toUpperCase()}${topic}, of ${last.size} bytes.`,
    "No packet broke a rule of MQTT. Look in the broker's log for its ACL, a limit, or the same id on a client that goes around the proxy.",
  );
}

async function endings(scene: Scene, { attempts }: Device): Promise<{ finding: Finding; time: number }[]> {
  const byCode = new Map<FindingCode, { finding: Finding; time: number }>();
  for (const connection of attempts) {
    const finding = ofEnding(scene, connection);
    if (!finding || byCode.has(finding.code)) continue;
    const more = finding.code === 'unknown' && (await circumstances(scene, connection));
    const count = attempts.filter((one) => endingOf(one)?.code === endingOf(connection)?.code).length;
    const message = sentences(
      finding.message,
      more,
      count > 1 && `${count} of its last ${attempts.length} connections ended so.`,
    );
    byCode.set(finding.code, { finding: { ...finding, message }, time: connection.closedAt });
  }
  return [...byCode.values()];
}

function silence({ now, ago }: Scene, connection: Connection): Finding | undefined {
  const { origin, closed, cadence, since, lastUplinkAt } = connection;
  if (closed || !cadence.hasStopped(now, since)) return undefined;
  return {
    code: 'gone-silent',
    message: `${nameOf(origin)} is connected, and was last heard ${ago(lastUplinkAt)}. It ${silenceOf(connection, now)}. Look at the sensor or the task that publishes.`,
  };
}

/** The last message may have arrived well, and be old: its sender has been stopped since. */
export function stalledSender(
  scene: Scene,
  devices: readonly Device[],
  { sender, isWill }: Message,
): Finding[] {
  const device = devices.find(({ attempts }) =>
    attempts.some(({ origin }) => origin.connection === sender?.connection),
  );
  if (!device || isWill) return [];
  const finding = silence(scene, device.latest) ?? ofEnding(scene, device.latest);
  return finding && STALLS.includes(finding.code)
    ? [{ ...finding, message: `${finding.message} It sent the last message on this topic.` }]
    : [];
}

/** What keeps a client that is let in from being heard, or from hearing. */
function hindrances(scene: Scene, { latest, prefix }: Device): Finding[] {
  const { recorder, now, ago } = scene;
  const { origin, session, closed, recentDefect } = latest;
  const { held } = session;
  const who = nameOf(origin);
  const lost = [...recorder.model.stopped.values()].find(
    ({ sender }) => sender?.connection === origin.connection,
  );
  const refused = session.refused.findLast(
    ({ topic }) => !session.filters.some((one) => one.asked === topic),
  );
  const findings: (Finding | false | undefined)[] = [
    silence(scene, latest),
    lost && !(closed?.defect && lost.id >= (recentDefect?.id ?? 0)) && lostPublish(scene, lost),
    held?.sender?.connection === origin.connection &&
      (closed !== undefined || now - held.time > TOGETHER) &&
      lostPublish(scene, held),
    refused && {
      code: 'subscription-refused',
      message: `${who} asked for ${quoted(inside(prefix, refused.topic))} ${ago(refused.time)}, and was refused by ${refused.by}.`,
    },
  ];
  return findings.filter((one) => typeof one === 'object');
}

function presence({ now, ago }: Scene, connection: Connection): Finding {
  const { origin, isAccepted, since, cadence, lastUplinkAt, keepalive } = connection;
  if (!isAccepted)
    return {
      code: 'unknown',
      message: `${nameOf(origin)} sent its CONNECT ${ago(since)}, and waits for an answer.`,
    };
  const published = cadence.last < since ? 'has published nothing' : `last published ${ago(cadence.last)}`;
  return {
    code: 'connected',
    message: sentences(
      `${nameOf(origin)} connected ${ago(since)}, was last heard ${ago(lastUplinkAt)}, and ${published}.`,
      isOverdue(connection, now) &&
        `That silence is beyond its keep-alive of ${keepalive} s, so it may be asleep, stuck or cut off.`,
    ),
  };
}

function tolerated({ ago }: Scene, { origin, defect, time }: HistoryEntry): Finding[] {
  if (!defect) return [];
  const message = `${nameOf(origin)} sent a bad packet ${ago(time)}, and was not thrown out for it: ${defect.message} (${defect.clause}).`;
  return [{ code: 'invalid-packet', message }];
}

export async function aboutClient(scene: Scene, device: Device): Promise<Finding[]> {
  const { latest } = device;
  const ends = await endings(scene, device);
  const [flawed] = latest.closed?.defect
    ? []
    : await scene.recorder.history.search(
        ({ origin, defect, direction }) =>
          origin === latest.origin && direction === 'uplink' && defect !== undefined,
        1,
      );
  const troubles = [...hindrances(scene, device), ...(flawed ? tolerated(scene, flawed) : [])];
  const recent = ends.filter(
    ({ time }, index) => scene.now - time < RECENT || (index === 0 && latest.closed),
  );
  const faults = recent.map(({ finding }) => finding).filter(({ code }) => code !== 'client-left');
  const leaving = recent.map(({ finding }) => finding).filter(({ code }) => code === 'client-left');
  if (latest.closed)
    return [
      ...recent.slice(0, 1).map(({ finding }) => finding),
      ...faults.filter((one) => one !== ends[0]?.finding),
      ...troubles,
    ];
  // What it has since been let in after is mended.
  const standing = faults.filter(
    ({ code }) => !latest.isAccepted || (code !== 'client-refused' && code !== 'broker-unreachable'),
  );
  const present = presence(scene, latest);
  return [...standing, ...troubles, present, ...leaving, ...faults.filter((one) => !standing.includes(one))];
}
