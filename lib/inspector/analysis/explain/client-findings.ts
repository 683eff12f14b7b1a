// Findings about a client itself: why it is refused, disconnected or silent.

import { Assumption, assuming, likely, observed, unknown } from '../certainty.js';
import { describeSilence } from '../diagnose/connection-checks.js';
import { closeCauseOf, isOverdue, outageCause } from '../diagnose/close-cause.js';
import { isTypo } from '../diagnose/near-miss.js';
import type { Message } from '../model/message.js';
import type { Connection } from '../../store/connection.js';
import type { Finding, FindingCode } from '../../schema.js';
import { withoutPrefix, nameOf, quoted, joinSentences, listFirstFew } from '../wording.js';
import { closeFinding, closeFindings } from './close-findings.js';
import type { Device } from './devices.js';
import { describeLogin, type QueryContext } from './evidence.js';
import { publishFailureFinding } from './sender-findings.js';

/** A close that is older than this says little about a client that has reconnected. */
const RECENT_MS = 10 * 60_000;
/** A sender that is working releases a QoS 2 message within this time. */
const RELEASE_MS = 1000;
const IS_THIS_CLIENT = 'the connection came from this client';

/** The findings that explain why a publisher has stopped publishing. */
const STALLED_SENDER_CODES: readonly FindingCode[] = [
  'gone-silent',
  'invalid-packet',
  'client-refused',
  'keepalive-missed',
];

/** Reports each broker that the proxy cannot get through to, or just `onlyTarget` if that is given. */
export function outages({ recorder, ago }: QueryContext, onlyTarget: string | undefined): Finding[] {
  return recorder.brokers
    .unreachable()
    .filter(({ target }) => target === (onlyTarget ?? target))
    .map(({ target, since, cause, kind }) => {
      const { code, advice, certainty, assumes } = outageCause(kind, cause);
      const what = code === 'broker-unreachable' ? 'cannot be reached' : "refuses the proxy's connections";
      const text = `The broker ${target} ${what}, as first seen ${ago(Date.parse(since))}: ${cause}.`;
      return { code, message: joinSentences(text, advice), certainty, assumes };
    });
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
  return finding ? [assuming(finding, 'this client is the sender')] : [];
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
    .map(({ address, closed: { time, message, defect } }) =>
      likely(
        defect ? 'invalid-packet' : 'client-refused',
        `A connection from ${address}, which may be this client, ended ${ago(Date.parse(time))} before it sent its client id: ${defect ? `${defect.message} (${defect.clause})` : message}.`,
        IS_THIS_CLIENT,
      ),
    );
}

export function unknownClient(context: QueryContext, clientId: string): Finding[] {
  const all = context.recorder.connections.all();
  const wanted = clientId.toLowerCase();
  const similar = [...new Set(all.map(({ origin }) => origin.clientId))].filter(
    (id) => id.toLowerCase().includes(wanted) || isTypo(id.toLowerCase(), wanted),
  );
  const message = joinSentences(
    context.recorder.isLive
      ? `No client ${quoted(clientId)} is connected to this process, or has recently left it.`
      : `No client ${quoted(clientId)} is in the part of the capture that was read.`,
    similar.length > 0 && `Similar ids: ${listFirstFew(similar.map(quoted))}.`,
    'It may be off, unable to reach the proxy, or connected through another replica or straight to the broker.',
  );
  const withoutId = all.find(
    ({ origin, closed, isAccepted }) => origin.clientId === '' && closed && !isAccepted,
  );
  const closeCause = withoutId && closeFinding(context, withoutId);
  const guess = closeCause && {
    ...assuming(closeCause, IS_THIS_CLIENT),
    message: `A connection with no client id may be this client: ${closeCause.message}`,
  };
  return [unknown(message, 'client-unknown'), ...(guess ? [guess] : []), ...rejections(context)];
}

function silenceFinding({ now, ago }: QueryContext, connection: Connection): Finding | undefined {
  const { origin, closed, closedAt, cadence, since, lastUplinkAt } = connection;
  if ((closed && !cadence.connectsToReport) || !cadence.hasStopped(now, since)) return undefined;
  const state = closed
    ? `connects for each report, and last left ${ago(closedAt)}`
    : `is connected, and last sent a packet ${ago(lastUplinkAt)}`;
  const finding = likely(
    'gone-silent',
    `${nameOf(origin)} ${state}. It ${describeSilence(connection, now)}. Look at the sensor or the task that publishes.`,
    'it is meant to report regularly',
  );
  return assuming(finding, closed && Assumption.clientOnlyHere);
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

/** Reports an invalid packet that did not close the connection. */
function toleratedDefect(
  { ago }: QueryContext,
  { origin, lastDefect, closed }: Connection,
): Finding | undefined {
  if (!lastDefect || closed?.defect) return undefined;
  const { time, message, clause } = lastDefect;
  return observed(
    'invalid-packet',
    `${nameOf(origin)} sent a bad packet ${ago(time)}, but was not disconnected for it: ${message} (${clause}).`,
  );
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
    failed &&
      !(closed?.defect && failed.id >= (recentDefect?.id ?? 0)) &&
      publishFailureFinding(context, failed),
    held?.sender?.connection === origin.connection &&
      (closed !== undefined || now - held.time > RELEASE_MS) &&
      publishFailureFinding(context, held),
    refused &&
      observed(
        'subscription-refused',
        joinSentences(
          `${who} asked for ${quoted(withoutPrefix(prefix, refused.topic))} ${ago(refused.time)}, and was refused by ${refused.by}.`,
          describeLogin(context, origin.connection),
        ),
      ),
    toleratedDefect(context, latest),
  ];
  return findings.filter((candidate) => typeof candidate === 'object');
}

/** Describes a connection that is still open. */
function connectionStatus({ now, ago }: QueryContext, connection: Connection): Finding {
  const { origin, isAccepted, since, cadence, lastUplinkAt, keepalive } = connection;
  if (!isAccepted)
    return unknown(`${nameOf(origin)} sent its CONNECT ${ago(since)}, and waits for an answer.`);
  const published = cadence.last < since ? 'has published nothing' : `last published ${ago(cadence.last)}`;
  return observed(
    'connected',
    joinSentences(
      `${nameOf(origin)} connected ${ago(since)}, last sent a packet ${ago(lastUplinkAt)}, and ${published}.`,
      isOverdue(connection, now) &&
        `That silence is beyond its keep-alive of ${keepalive} s, so it may be asleep, stuck or cut off.`,
    ),
  );
}

/** Answers a question that names a client but no topic. The most relevant finding comes first. */
export function aboutClient(context: QueryContext, device: Device): Finding[] {
  const { latest } = device;
  const closes = closeFindings(context, device);
  const silence = [silenceFinding(context, latest)].filter((finding) => finding !== undefined);
  const problems = trafficProblems(context, device);
  const recent = closes.filter(
    ({ time }, index) => context.now - time < RECENT_MS || (index === 0 && latest.closed),
  );
  const faults = recent.map(({ finding }) => finding).filter(({ code }) => code !== 'client-left');
  const normalCloses = recent.map(({ finding }) => finding).filter(({ code }) => code === 'client-left');
  if (latest.closed)
    return [
      ...silence,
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
    ...silence,
    ...problems,
    status,
    ...normalCloses,
    ...faults.filter((candidate) => !unresolved.includes(candidate)),
  ];
}
