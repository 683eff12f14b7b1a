// Findings about a client itself: why it is refused, disconnected or silent.

import { describeSilence } from '../diagnose/connection-checks.js';
import { closeCauseOf, isOverdue, outageAdvice } from '../diagnose/close-cause.js';
import { isTypo } from '../diagnose/near-miss.js';
import type { Message } from '../model/message.js';
import type { Connection } from '../../store/connection.js';
import { clientTopic, type HistoryEntry } from '../../store/history.js';
import type { Finding, FindingCode } from '../../schema.js';
import { withoutPrefix, nameOf, quoted, joinSentences, listFirstFew, formatDuration } from '../wording.js';
import type { Device } from './devices.js';
import type { QueryContext } from './evidence.js';
import { publishFailureFinding } from './sender-findings.js';

/** A close that is older than this says little about a client that has reconnected. */
const RECENT_MS = 10 * 60_000;
/** Events within this time of each other count as simultaneous. */
const SIMULTANEOUS_MS = 1000;

/** The findings that explain why a publisher has stopped publishing. */
const STALLED_SENDER_CODES: readonly FindingCode[] = [
  'gone-silent',
  'invalid-packet',
  'client-refused',
  'keepalive-missed',
];

const VERBS: Partial<Record<FindingCode, string>> = {
  'client-left': 'left',
  'hung-up-on-delivery': 'left',
  'taken-over': 'lost its client id to another connection',
};

/** Reports each unreachable broker, or just `onlyTarget` if that is given. */
export function outages({ recorder, ago }: QueryContext, onlyTarget: string | undefined): Finding[] {
  return recorder.brokers
    .unreachable()
    .filter(({ target }) => target === (onlyTarget ?? target))
    .map(({ target, since, cause, kind }) => ({
      code: 'broker-unreachable',
      message: joinSentences(
        `The broker ${target} cannot be reached, as first seen ${ago(Date.parse(since))}: ${cause}.`,
        outageAdvice(kind),
      ),
    }));
}

/** Explains why a connection closed. Returns undefined while it is open. */
export function closeFinding({ recorder, ago }: QueryContext, connection: Connection): Finding | undefined {
  const closeCause = closeCauseOf(connection);
  if (!closeCause) return undefined;
  const { origin, closedAt, isAccepted, closed } = connection;
  if (closeCause.code === 'unknown' && recorder.brokers.wasClosedByOutage(connection))
    return {
      code: 'thrown-out',
      message: `${nameOf(origin)} lost its connection ${ago(closedAt)}, when the broker went down: it could not be reached just after.`,
    };
  const code = closeCause.code === 'version-refused' ? 'client-refused' : closeCause.code;
  const verb = closed?.by === 'client' && closed.code.startsWith('client-') ? 'left' : 'was disconnected';
  const what = isAccepted
    ? `${VERBS[code] ?? verb} ${ago(closedAt)}:`
    : `tried to connect ${ago(closedAt)}, but`;
  return {
    code,
    message: joinSentences(`${nameOf(origin)} ${what} ${closeCause.cause}.`, closeCause.advice),
  };
}

/**
 * Finds a client that was recently refused, or disconnected for an invalid packet. Such a client leaves no
 * message on the topic that it meant to publish to, so it may be the missing sender.
 */
export function blockedSender(context: QueryContext, devices: readonly Device[]): Finding[] {
  const isBlocked = (connection: Connection, index: number): boolean => {
    if (context.now - connection.closedAt >= RECENT_MS) return false;
    if (connection.closed?.defect) return connection.recentDefect?.type !== 'subscribe';
    return index === 0 && closeCauseOf(connection)?.code === 'client-refused';
  };
  const [last] = devices
    .flatMap(({ attempts }) => attempts.filter(isBlocked))
    .sort((a, b) => b.closedAt - a.closedAt);
  const finding = last && closeFinding(context, last);
  return finding ? [{ ...finding, message: `${finding.message} It may be the sender.` }] : [];
}

/**
 * Reports connections that closed before their CONNECT. They have no client id, so any of them may be the
 * client.
 */
function rejections({ recorder, now, ago }: QueryContext): Finding[] {
  const recent = recorder.connections.rejections.filter(
    ({ closed }) => now - Date.parse(closed.time) < RECENT_MS,
  );
  const causes = new Map(recent.toReversed().map((rejection) => [rejection.closed.message, rejection]));
  return [...causes.values()]
    .slice(-2)
    .reverse()
    .map(({ address, closed: { time, message, defect } }) => ({
      code: defect ? 'invalid-packet' : 'client-refused',
      message: `A connection from ${address}, which may be this client, ended ${ago(Date.parse(time))} before it sent its client id: ${defect ? `${defect.message} (${defect.clause})` : message}.`,
    }));
}

export function unknownClient(context: QueryContext, clientId: string): Finding[] {
  const all = context.recorder.connections.all();
  const wanted = clientId.toLowerCase();
  const similar = [...new Set(all.map(({ origin }) => origin.clientId))].filter(
    (id) => id.toLowerCase().includes(wanted) || isTypo(id.toLowerCase(), wanted),
  );
  const message = joinSentences(
    `No client ${quoted(clientId)} is connected or has recently disconnected.`,
    similar.length > 0 && `Similar ids: ${listFirstFew(similar.map(quoted))}.`,
    'A client that goes around the proxy is not seen.',
  );
  const withoutId = all.find(
    ({ origin, closed, isAccepted }) => origin.clientId === '' && closed && !isAccepted,
  );
  const closeCause = withoutId && closeFinding(context, withoutId);
  const guess = closeCause && {
    ...closeCause,
    message: `A connection with no client id may be this client: ${closeCause.message}`,
  };
  return [{ code: 'client-unknown', message }, ...(guess ? [guess] : []), ...rejections(context)];
}

/** When the broker closes a connection without a reason, this describes what happened around that time. */
async function describeCircumstances(
  { recorder }: QueryContext,
  { origin, closedAt, target }: Connection,
): Promise<string> {
  const others = recorder.connections
    .all()
    .filter(
      (connection) =>
        connection.origin !== origin &&
        connection.target === target &&
        connection.closed?.code === 'broker-closed',
    )
    .filter((connection) => Math.abs(connection.closedAt - closedAt) < SIMULTANEOUS_MS);
  if (others.length > 0)
    return `The broker closed ${others.length} more within a second, so it may have restarted, or the network path to it failed.`;
  const [last] = await recorder.history.search(
    (entry) => entry.origin === origin && entry.direction === 'uplink',
    1,
  );
  const topic = last?.type === 'publish' ? ` to ${quoted(clientTopic(last))}` : '';
  return joinSentences(
    last &&
      `That was ${formatDuration(closedAt - last.time)} after its ${last.type.toUpperCase()}${topic}, of ${last.size} bytes.`,
    "No packet broke a rule of MQTT. Look in the broker's log for its ACL, a limit, or the same id on a client that goes around the proxy.",
  );
}

/** Returns one finding for each distinct cause among the device's closes, newest first. */
async function closeFindings(
  context: QueryContext,
  { attempts }: Device,
): Promise<{ finding: Finding; time: number }[]> {
  const byCode = new Map<FindingCode, { finding: Finding; time: number }>();
  for (const connection of attempts) {
    const finding = closeFinding(context, connection);
    if (!finding || byCode.has(finding.code)) continue;
    const more = finding.code === 'unknown' && (await describeCircumstances(context, connection));
    const count = attempts.filter(
      (candidate) => closeCauseOf(candidate)?.code === closeCauseOf(connection)?.code,
    ).length;
    const message = joinSentences(
      finding.message,
      more,
      count > 1 && `${count} of its last ${attempts.length} connections ended this way.`,
    );
    byCode.set(finding.code, { finding: { ...finding, message }, time: connection.closedAt });
  }
  return [...byCode.values()];
}

function silenceFinding({ now, ago }: QueryContext, connection: Connection): Finding | undefined {
  const { origin, closed, cadence, since, lastUplinkAt } = connection;
  if (closed || !cadence.hasStopped(now, since)) return undefined;
  return {
    code: 'gone-silent',
    message: `${nameOf(origin)} is connected, and last sent a packet ${ago(lastUplinkAt)}. It ${describeSilence(connection, now)}. Look at the sensor or the task that publishes.`,
  };
}

/**
 * Reports that the sender has stopped since its last message. That message may have been delivered, but be
 * stale.
 */
export function stalledSender(
  context: QueryContext,
  devices: readonly Device[],
  { sender, isWill }: Message,
): Finding[] {
  const device = devices.find(({ attempts }) =>
    attempts.some(({ origin }) => origin.connection === sender?.connection),
  );
  if (!device || isWill) return [];
  const finding = silenceFinding(context, device.latest) ?? closeFinding(context, device.latest);
  return finding && STALLED_SENDER_CODES.includes(finding.code)
    ? [{ ...finding, message: `${finding.message} It sent the last message on this topic.` }]
    : [];
}

/** Reports what keeps an accepted client from publishing or receiving. */
function trafficProblems(context: QueryContext, { latest, prefix }: Device): Finding[] {
  const { recorder, now, ago } = context;
  const { origin, session, closed, recentDefect } = latest;
  const { held } = session;
  const who = nameOf(origin);
  const failed = [...recorder.model.failedPublishes.values()].find(
    ({ sender }) => sender?.connection === origin.connection,
  );
  const refused = session.refused.findLast(
    ({ topic }) => !session.filters.some((filter) => filter.asked === topic),
  );
  const findings: (Finding | false | undefined)[] = [
    silenceFinding(context, latest),
    failed &&
      !(closed?.defect && failed.id >= (recentDefect?.id ?? 0)) &&
      publishFailureFinding(context, failed),
    held?.sender?.connection === origin.connection &&
      (closed !== undefined || now - held.time > SIMULTANEOUS_MS) &&
      publishFailureFinding(context, held),
    refused && {
      code: 'subscription-refused',
      message: `${who} asked for ${quoted(withoutPrefix(prefix, refused.topic))} ${ago(refused.time)}, and was refused by ${refused.by}.`,
    },
  ];
  return findings.filter((candidate) => typeof candidate === 'object');
}

/** Describes a connection that is still open. */
function connectionStatus({ now, ago }: QueryContext, connection: Connection): Finding {
  const { origin, isAccepted, since, cadence, lastUplinkAt, keepalive } = connection;
  if (!isAccepted)
    return {
      code: 'unknown',
      message: `${nameOf(origin)} sent its CONNECT ${ago(since)}, and waits for an answer.`,
    };
  const published = cadence.last < since ? 'has published nothing' : `last published ${ago(cadence.last)}`;
  return {
    code: 'connected',
    message: joinSentences(
      `${nameOf(origin)} connected ${ago(since)}, last sent a packet ${ago(lastUplinkAt)}, and ${published}.`,
      isOverdue(connection, now) &&
        `That silence is beyond its keep-alive of ${keepalive} s, so it may be asleep, stuck or cut off.`,
    ),
  };
}

/** Reports an invalid packet that did not close the connection. */
function toleratedDefect({ ago }: QueryContext, { origin, defect, time }: HistoryEntry): Finding[] {
  if (!defect) return [];
  const message = `${nameOf(origin)} sent a bad packet ${ago(time)}, but was not disconnected for it: ${defect.message} (${defect.clause}).`;
  return [{ code: 'invalid-packet', message }];
}

/** Answers a question that names a client but no topic. The most relevant finding comes first. */
export async function aboutClient(context: QueryContext, device: Device): Promise<Finding[]> {
  const { latest } = device;
  const closes = await closeFindings(context, device);
  const [invalidPacket] = latest.closed?.defect
    ? []
    : await context.recorder.history.search(
        ({ origin, defect, direction }) =>
          origin === latest.origin && direction === 'uplink' && defect !== undefined,
        1,
      );
  const problems = [
    ...trafficProblems(context, device),
    ...(invalidPacket ? toleratedDefect(context, invalidPacket) : []),
  ];
  const recent = closes.filter(
    ({ time }, index) => context.now - time < RECENT_MS || (index === 0 && latest.closed),
  );
  const faults = recent.map(({ finding }) => finding).filter(({ code }) => code !== 'client-left');
  const normalCloses = recent.map(({ finding }) => finding).filter(({ code }) => code === 'client-left');
  if (latest.closed)
    return [
      ...recent.slice(0, 1).map(({ finding }) => finding),
      ...faults.filter((candidate) => candidate !== closes[0]?.finding),
      ...problems,
    ];
  // A refusal or an outage is resolved once the client has been accepted again, so those are listed last.
  const unresolved = faults.filter(
    ({ code }) => !latest.isAccepted || (code !== 'client-refused' && code !== 'broker-unreachable'),
  );
  const status = connectionStatus(context, latest);
  return [
    ...unresolved,
    ...problems,
    status,
    ...normalCloses,
    ...faults.filter((candidate) => !unresolved.includes(candidate)),
  ];
}
