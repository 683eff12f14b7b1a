// Answers `mproxy why`: why the last message on a topic did or did not arrive, or what is wrong with a
// client. It compares what the broker model expects with what the history shows, and answers `unknown` if
// nothing explains a difference. Start reading at `why`, at the end of the file. The *-findings.ts files word
// the individual findings.

import { setTimeout as sleep } from 'node:timers/promises';
import { topicMatches } from '../../../api.js';
import type { Message } from '../model/message.js';
import { clientTopic, type PacketOrigin, wasSent } from '../../store/history.js';
import type { Connection } from '../../store/connection.js';
import { TimeSlicer } from '../../store/time-slicer.js';
import type { Recorder } from '../../store/recorder.js';
import type { Finding, FindingCode } from '../../schema.js';
import { Assumption, assuming, likely, observed, unknown } from '../certainty.js';
import { withoutPrefix, nameOf, quoted, joinSentences, listFirstFew } from '../wording.js';
import { auditFindings } from './audit-findings.js';
import { aboutClient, outages, stalledSender, blockedSender, unknownClient } from './client-findings.js';
import { closeFinding } from './close-findings.js';
import {
  matchAssumptions,
  silentConnectionFor,
  generatedDeliveryFinding,
  deliveryFinding,
  describeRoute,
  describeSource,
} from './delivery-findings.js';
import { type Device, devicesOf } from './devices.js';
import { type Evidence, refreshEvidence, createContext } from './evidence.js';
import { nearMisses, noSubscription, notSubscribedAgain, refusedSubscription } from './filter-findings.js';
import { chooseDevice, chooseDeviceForTopic, describeChoice } from './ambiguous-client-id.js';
import { disconnectedFinding, notSent } from './receiver-findings.js';
import { duplicateFindings, loopFindings } from './repeat-findings.js';
import {
  publishFailureFinding,
  senderChangedTopic,
  notPublished,
  renameFindings,
} from './sender-findings.js';
import { type Delivery, receiverKey } from './trace.js';
import { describePendingWill, unsentWill } from './will-findings.js';

const MAX_FINDINGS = 5;
/**
 * These findings may only mean that the message is still in transit, so the answer is recomputed after each
 * pause.
 */
const PROVISIONAL_CODES: readonly FindingCode[] = ['unknown', 'not-released', 'window-full'];
const RETRY_PAUSES_MS = [50, 200, 500];
/** The findings that are reported for a connected client even when other clients got the message. */
const NOTABLE_CODES: readonly FindingCode[] = [
  'session-ended',
  'not-queued',
  'expired',
  'too-large',
  'window-full',
  'other-broker',
];

/** A connection that was restored from a saved capture does not share its origin object with its packets. */
function isOn(connection: Connection | undefined, origin: PacketOrigin): boolean {
  return connection?.origin.connection === origin.connection;
}

function isDeliveryTo({ acceptedConnections }: Device, { entry }: Delivery): boolean {
  const [first] = acceptedConnections;
  return (
    first !== undefined &&
    (acceptedConnections.some((connection) => isOn(connection, entry.origin)) ||
      receiverKey(first) === receiverKey(entry))
  );
}

/** Reports a close that suggests that the client never processed the delivery. */
function closeAfterDelivery(evidence: Evidence, device: Device, { entry }: Delivery): Finding[] {
  const dead = wasSent(entry) ? silentConnectionFor(evidence, entry) : undefined;
  const silent = dead && closeFinding(evidence, dead);
  if (silent?.code === 'keepalive-missed') return [silent];
  const ended = device.acceptedConnections.findLast(({ closed }) => closed);
  const closeCause =
    ended?.suspectDelivery.topic === clientTopic(entry) ? closeFinding(evidence, ended) : undefined;
  const isStillRelevant =
    device.latest === ended ||
    device.latest.suspectDelivery.couldCauseCloseAt(evidence.now) ||
    isOn(ended, entry.origin);
  return closeCause?.code === 'hung-up-on-delivery' && isStillRelevant ? [closeCause] : [];
}

/** Reports what would keep any message on the topic from the client: it is offline, or its filter was refused. */
function obstacles(evidence: Evidence, device: Device): Finding[] {
  const found = disconnectedFinding(evidence, device) ?? refusedSubscription(evidence, device);
  return found ? [found] : [];
}

/** The findings for a topic on which no message was seen. */
async function withoutMessage(
  evidence: Evidence,
  device: Device | undefined,
  allDevices: Device[],
): Promise<Finding[]> {
  const generated = evidence.trace.generated.findLast(({ origin }) => !device || isOn(device.latest, origin));
  if (generated) return [generatedDeliveryFinding(evidence, generated)];
  const will = unsentWill(evidence, allDevices);
  const none =
    will.length > 0 ? will : [await notPublished(evidence, describePendingWill(evidence, allDevices))];
  const suspects =
    will.length > 0 || evidence.asked.startsWith('$SYS/')
      ? []
      : allDevices.filter(({ latest }) => latest !== device?.latest);
  const sender = blockedSender(evidence, suspects);
  if (!device) return [...none, ...sender];
  const certain = obstacles(evidence, device);
  const isReady = certain.length > 0 || device.latest.session.covers(evidence.topic);
  // A session that the client resumed may have been changed while it was away.
  const filters = (isReady ? [] : noSubscription(evidence, device)).map((finding) =>
    assuming(finding, device.latest.sessionPresent && Assumption.clientOnlyHere),
  );
  return [...certain, ...none, ...filters, ...sender];
}

/** The findings for one client: it got the message, or why it did not. */
function forClient(evidence: Evidence, device: Device, message: Message): Finding[] {
  const deviceDeliveries = evidence.trace.deliveries.filter((delivery) => isDeliveryTo(device, delivery));
  const copies = deviceDeliveries.filter((delivery) => delivery.message.id === message.id);
  const delivery = copies.at(-1);
  if (delivery)
    return [
      ...closeAfterDelivery(evidence, device, delivery),
      ...duplicateFindings(evidence, device, copies),
      deliveryFinding(evidence, delivery),
      ...(wasSent(delivery.entry) ? renameFindings(evidence, clientTopic(delivery.entry), true) : []),
    ];
  // An older retained value may have come in its place.
  const instead = deviceDeliveries.findLast(
    ({ isRetained, entry }) => isRetained && entry.id > message.order,
  );
  return [...notSent(evidence, device, message), ...(instead ? [deliveryFinding(evidence, instead)] : [])];
}

/** Summarises the successful deliveries in one finding, and adds another if the topic was renamed. */
function deliverySummary(evidence: Evidence, delivered: readonly Delivery[]): Finding[] {
  const [first] = delivered;
  if (!first) return [];
  const name = clientTopic(first.entry);
  const message = joinSentences(
    `The broker delivered ${quoted(name)} to ${listFirstFew(delivered.map(({ entry }) => nameOf(entry.origin)))}, ${evidence.ago(first.entry.time)}.`,
    describeSource(evidence, first),
    'Name a client for more detail.',
  );
  return [
    delivered.length === 1
      ? deliveryFinding(evidence, first)
      : assuming(
          observed('delivered', message),
          ...new Set(delivered.flatMap((delivery) => matchAssumptions(evidence, delivery))),
        ),
    ...renameFindings(evidence, name, true),
  ];
}

/** The findings for a client that did not get the message, if it appears to have wanted it. */
function forNonReceiver(
  evidence: Evidence,
  device: Device,
  message: Message,
  hasReceivers: boolean,
): Finding[] {
  const { topic } = evidence;
  const { latest, acceptedConnections } = device;
  const hasSubscribed = acceptedConnections.some(({ session }) => session.everMatching(topic).length > 0);
  if (!hasReceivers) {
    const sentBadSubscribe = latest.recentDefect?.type === 'subscribe' && latest.closed?.defect !== undefined;
    const isInterested =
      hasSubscribed ||
      sentBadSubscribe ||
      refusedSubscription(evidence, device) !== undefined ||
      nearMisses(evidence, device).length > 0;
    return isInterested ? forClient(evidence, device, message) : [];
  }
  if (latest.closed) return [];
  if (!hasSubscribed) {
    const waitsForOldName =
      topic.startsWith(device.prefix) && latest.session.covers(device.prefix + evidence.asked);
    return waitsForOldName ? notSent(evidence, device, message) : nearMisses(evidence, device, true);
  }
  const again = notSubscribedAgain(evidence, device);
  return again
    ? [again]
    : notSent(evidence, device, message).filter(({ code }) => NOTABLE_CODES.includes(code));
}

function endedSessionCleanly({ latest: { closed, brokerSide } }: Device): boolean {
  return closed?.code === 'client-disconnected' && brokerSide.sessionExpiry === 0;
}

/** The findings for a question that names no client. Problems come before successful deliveries. */
async function forAnyone(evidence: Evidence, allDevices: Device[], message: Message): Promise<Finding[]> {
  const { topic, trace, recorder, ago } = evidence;
  const deliveries = new Map<string, Delivery[]>();
  for (const delivery of trace.deliveriesOf(message)) {
    const key = receiverKey(delivery.entry);
    const copies = deliveries.get(key) ?? [];
    deliveries.set(key, copies);
    copies.push(delivery);
  }
  const slicer = new TimeSlicer();
  const problems: Finding[] = [];
  for (const device of allDevices) {
    if (problems.length >= MAX_FINDINGS - 1) break;
    if (slicer.shouldYield) await slicer.yieldToRelay();
    const copies = deliveries.get(receiverKey(device.latest)) ?? [];
    const delivery = copies.at(-1);
    // Command-line tools connect briefly with random ids, so only the most recent such client is reported.
    if (endedSessionCleanly(device) && problems.some(({ code }) => code === 'client-left')) continue;
    problems.push(
      ...(delivery
        ? [...closeAfterDelivery(evidence, device, delivery), ...duplicateFindings(evidence, device, copies)]
        : forNonReceiver(evidence, device, message, deliveries.size > 0)),
    );
  }
  const all = [...deliveries.values()].flatMap((copies) => copies.slice(-1));
  const withheld = all
    .filter(({ entry }) => !wasSent(entry))
    .map((delivery) => deliveryFinding(evidence, delivery));
  const delivered = deliverySummary(
    evidence,
    all.filter(({ entry }) => wasSent(entry)),
  );
  const findings = [...[...problems, ...withheld].slice(0, MAX_FINDINGS - delivered.length), ...delivered];
  if (findings.length > 0) return findings;

  const name = withoutPrefix(
    message.sender ? recorder.model.prefixLearner.prefixOf(message.sender) : '',
    topic,
  );
  const what = message.isWill && message.sender ? `, as the will of ${nameOf(message.sender)}` : '';
  const none = `${quoted(name)} was published ${ago(message.time)}${what}, but no client is known to subscribe to it. Clients that go around the proxy, and sessions that the proxy did not see begin, may have filters that are not seen.`;
  return [...renameFindings(evidence, name), likely('not-subscribed', none, Assumption.allClientsHere)];
}

async function topicFindings(
  evidence: Evidence,
  device: Device | undefined,
  allDevices: Device[],
): Promise<Finding[]> {
  const { message, trace } = evidence;
  if (!message) return withoutMessage(evidence, device, allDevices);
  const lost =
    trace.deliveriesOf(message).length === 0 ? publishFailureFinding(evidence, message) : undefined;
  if (lost) return [lost, ...(device ? obstacles(evidence, device) : [])];
  const findings = device
    ? forClient(evidence, device, message)
    : await forAnyone(evidence, allDevices, message);
  const newer = [...unsentWill(evidence, allDevices), ...senderChangedTopic(evidence, device)];
  const loop = loopFindings(evidence, message);
  if (findings[0]?.code !== 'delivered') return [...loop, ...findings, ...newer];
  return [...loop, ...newer, ...findings, ...stalledSender(evidence, allDevices, message)];
}

async function aboutTopic(first: Evidence, device: Device | undefined): Promise<Finding[]> {
  const { recorder } = first;
  let evidence = first;
  const allDevices = await devicesOf(recorder);
  let findings = await topicFindings(evidence, device, allDevices);
  for (const pause of recorder.isLive ? RETRY_PAUSES_MS : []) {
    if (!PROVISIONAL_CODES.includes(findings[0]?.code ?? 'delivered')) break;
    await sleep(pause);
    findings = await topicFindings((evidence = await refreshEvidence(evidence)), device, allDevices);
  }
  const { message, trace } = evidence;
  const deliveries = message
    ? trace.deliveriesOf(message).filter((delivery) => !device || isDeliveryTo(device, delivery))
    : [];
  const entries = new Set([message?.id, ...deliveries.map(({ entry }) => entry.id)]);
  const audited = await auditFindings(evidence, ({ id, origin }, { action, topic = '' }) => {
    const isOfClient = !device || isOn(device.latest, origin);
    if (action === 'subscribe') return isOfClient && topicMatches(topic, evidence.asked);
    if (action !== 'connect' && action !== 'accept') return entries.has(id);
    return isOn(device?.latest, origin) || origin.connection === message?.sender?.connection;
  });
  return [...findings.slice(0, MAX_FINDINGS - audited.length), ...audited];
}

async function aboutDevice(recorder: Recorder, device: Device): Promise<Finding[]> {
  const context = createContext(recorder);
  const findings = aboutClient(context, device);
  const { latest, attempts } = device;
  // Only the latest CONNECT counts, and only the packets of the current user, since another user has other
  // rights.
  const audited = await auditFindings(context, ({ origin, type }) =>
    type === 'connect'
      ? isOn(latest, origin)
      : attempts.some((connection) => isOn(connection, origin) && connection.username === latest.username),
  );
  return [...findings.slice(0, MAX_FINDINGS - audited.length), ...audited];
}

/** The answer if a saved capture may lack what the question depends on. It still names the last delivery in the file. */
function notCovered(
  { coverage }: Recorder,
  evidence: Evidence | undefined,
  device: Device | undefined,
): Finding {
  const delivery = evidence?.trace.deliveries.findLast(
    ({ entry }) => wasSent(entry) && (!device || entry.origin.clientId === device.latest.origin.clientId),
  );
  return unknown(
    joinSentences(
      `The capture may lack what happened ${evidence ? `on ${quoted(evidence.asked)}` : 'to this client'}.`,
      coverage.leftOut,
      evidence &&
        delivery &&
        `The last delivery that it holds is ${describeRoute(evidence, delivery.entry)}.`,
    ),
  );
}

/** At least one of `topic` and `clientId` must be given. The most likely cause comes first. */
export async function why(
  recorder: Recorder,
  topic: string | undefined,
  clientId: string | undefined,
): Promise<Finding[]> {
  await recorder.brokers.check();
  const devicesWithId = clientId === undefined ? [] : await devicesOf(recorder, clientId);
  const { device, evidence } =
    topic === undefined
      ? { device: chooseDevice(devicesWithId) }
      : await chooseDeviceForTopic(recorder, devicesWithId, topic);
  const { coverage } = recorder;
  if (!(evidence ? coverage.coversTopic(evidence.message) : coverage.coversClient(device !== undefined)))
    return [notCovered(recorder, evidence, device)];
  const notFound = clientId === undefined || device ? [] : unknownClient(createContext(recorder), clientId);
  let findings = notFound;
  if (!evidence) {
    if (device) findings = await aboutDevice(recorder, device);
  } else {
    const about = await aboutTopic(evidence, device);
    const isAboutSender = ({ code }: Finding): boolean =>
      /^(?:not-published|publish-|not-released)/.test(code);
    const isUnderPrefix = Boolean(evidence.message?.sender?.topicPrefix);
    const aboutSender = about
      .filter(isAboutSender)
      .map((finding) => assuming(finding, isUnderPrefix && "the client has the sender's topic prefix"));
    findings = notFound.length > 0 ? [...aboutSender, ...notFound] : about;
  }
  const [first, ...others] = findings;
  if (first && device && devicesWithId.length > 1)
    findings = [
      { ...first, message: joinSentences(first.message, describeChoice(devicesWithId, device)) },
      ...others,
    ];
  // Only an outage of this client's own broker is reported. It comes first, unless the client was refused for
  // another reason.
  const { closed, isAccepted, noConnackCause = 'rejected' } = device?.latest ?? {};
  const wasRefused = closed && !isAccepted && noConnackCause === 'rejected';
  const down = outages(createContext(recorder), (device?.latest ?? evidence?.message?.sender)?.target);
  // The outage replaces the finding about this client's own failed attempt.
  const remaining = findings.filter(
    ({ code }) => code !== down[0]?.code || (wasRefused && code === 'client-refused'),
  );
  return (wasRefused ? [...remaining, ...down] : [...down, ...remaining]).slice(0, MAX_FINDINGS);
}
