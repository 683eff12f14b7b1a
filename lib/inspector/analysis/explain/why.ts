// Why the last message on a topic did or did not arrive, or what ails a client. What the model expects is set beside
// what the history shows, and where they differ the answer is `unknown`.

import { setTimeout as sleep } from 'node:timers/promises';
import { topicMatches } from '../../../api.js';
import type { Message } from '../model/message.js';
import { clientTopic, wasSent } from '../../store/history.js';
import { TimeSlicer } from '../../store/time-slicer.js';
import type { Recorder } from '../../store/recorder.js';
import type { Finding, FindingCode } from '../../schema.js';
import { inside, nameOf, quoted, sentences, some } from '../wording.js';
import { wouldDeny } from './audit-findings.js';
import {
  aboutClient,
  ofEnding,
  outages,
  stalledSender,
  thwartedSender,
  unknownClient,
} from './client-findings.js';
import { deadEnd, ofGenerated, ofReceipt, provenance } from './delivery-findings.js';
import { type Device, devicesOf } from './devices.js';
import { type Evidence, gatherAgain, sceneOf } from './evidence.js';
import { nearMisses, noSubscription, notSubscribedAgain, refusal } from './filter-findings.js';
import { likeliest, meantBy, whichOf } from './ambiguous-client-id.js';
import { absence, notSent } from './receiver-findings.js';
import { lostPublish, movedOn, notPublished, renaming } from './sender-findings.js';
import { type Receipt, receiverOf } from './trace.js';
import { armedWill, unsentWill } from './will-findings.js';

const MAX_FINDINGS = 5;
/** These may only mean that the message is still on its way, so it is given these milliseconds more. */
const PREMATURE: readonly FindingCode[] = ['unknown', 'not-released', 'window-full'];
const PAUSES = [50, 200, 500];
/** Worth telling of a connected client, though others got the message. */
const MISHAPS: readonly FindingCode[] = [
  'session-ended',
  'not-queued',
  'expired',
  'too-large',
  'window-full',
];

function isOf({ stays }: Device, { entry }: Receipt): boolean {
  const [first] = stays;
  return (
    first !== undefined &&
    (stays.some(({ origin }) => origin === entry.origin) || receiverOf(first) === receiverOf(entry))
  );
}

/** The end of a connection that may have kept a delivery from being read. */
function fatalDelivery(evidence: Evidence, device: Device, { entry }: Receipt): Finding[] {
  const dead = wasSent(entry) ? deadEnd(evidence, entry) : undefined;
  const silent = dead && ofEnding(evidence, dead);
  if (silent?.code === 'keepalive-missed') return [silent];
  const ended = device.stays.findLast(({ closed }) => closed);
  const ending = ended?.suspectDelivery.topic === clientTopic(entry) ? ofEnding(evidence, ended) : undefined;
  const isStill =
    device.latest === ended ||
    device.latest.suspectDelivery.couldCauseCloseAt(evidence.now) ||
    entry.origin === ended?.origin;
  return ending?.code === 'hung-up-on-delivery' && isStill ? [ending] : [];
}

/** What would keep any message from the client. */
function obstacles(evidence: Evidence, device: Device): Finding[] {
  const found = absence(evidence, device) ?? refusal(evidence, device);
  return found ? [found] : [];
}

async function withoutMessage(
  evidence: Evidence,
  device: Device | undefined,
  everyone: Device[],
): Promise<Finding[]> {
  const generated = evidence.trace.generated.findLast(
    ({ origin }) => !device || origin === device.latest.origin,
  );
  if (generated) return [ofGenerated(evidence, generated)];
  const will = unsentWill(evidence, everyone);
  const none = will.length > 0 ? will : [await notPublished(evidence, armedWill(evidence, everyone))];
  const suspects =
    will.length > 0 || evidence.asked.startsWith('$SYS/')
      ? []
      : everyone.filter(({ latest }) => latest !== device?.latest);
  const sender = thwartedSender(evidence, suspects);
  if (!device) return [...none, ...sender];
  const certain = obstacles(evidence, device);
  const isReady = certain.length > 0 || device.latest.session.covers(evidence.topic);
  return [...certain, ...none, ...(isReady ? [] : noSubscription(evidence, device)), ...sender];
}

function forClient(evidence: Evidence, device: Device, message: Message): Finding[] {
  const own = evidence.trace.receipts.filter((one) => isOf(device, one));
  const receipt = own.findLast((one) => one.message.id === message.id);
  if (receipt)
    return [
      ...fatalDelivery(evidence, device, receipt),
      ofReceipt(evidence, receipt),
      ...(wasSent(receipt.entry) ? renaming(evidence, clientTopic(receipt.entry), true) : []),
    ];
  // An older retained value may have come in its place.
  const instead = own.findLast(({ isRetained, entry }) => isRetained && entry.id > message.order);
  return [...notSent(evidence, device, message), ...(instead ? [ofReceipt(evidence, instead)] : [])];
}

function arrivals(evidence: Evidence, arrived: readonly Receipt[]): Finding[] {
  const [first] = arrived;
  if (!first) return [];
  const name = clientTopic(first.entry);
  const message = sentences(
    `The broker delivered ${quoted(name)} to ${some(arrived.map(({ entry }) => nameOf(entry.origin)))}, ${evidence.ago(first.entry.time)}.`,
    provenance(evidence, first),
    'Name a client to hear more.',
  );
  return [
    arrived.length === 1 ? ofReceipt(evidence, first) : { code: 'delivered', message },
    ...renaming(evidence, name, true),
  ];
}

/** What a client that did not get the message adds to the answer, if it was after it. */
function ofBystander(evidence: Evidence, device: Device, message: Message, hasReceivers: boolean): Finding[] {
  const { topic } = evidence;
  const { latest, stays } = device;
  const hasAsked = stays.some(({ session }) => session.everMatching(topic).length > 0);
  if (!hasReceivers) {
    const isFelled = latest.recentDefect?.type === 'subscribe' && latest.closed?.defect !== undefined;
    const isConcerned =
      hasAsked ||
      isFelled ||
      refusal(evidence, device) !== undefined ||
      nearMisses(evidence, device).length > 0;
    return isConcerned ? forClient(evidence, device, message) : [];
  }
  if (latest.closed) return [];
  if (!hasAsked) {
    const waitsForOldName =
      topic.startsWith(device.prefix) && latest.session.covers(device.prefix + evidence.asked);
    return waitsForOldName ? notSent(evidence, device, message) : nearMisses(evidence, device, true);
  }
  const again = notSubscribedAgain(evidence, device);
  return again ? [again] : notSent(evidence, device, message).filter(({ code }) => MISHAPS.includes(code));
}

function hasSignedOff({ latest: { closed, stay } }: Device): boolean {
  return closed?.code === 'client-disconnected' && stay.sessionExpiry === 0;
}

async function forAnyone(evidence: Evidence, everyone: Device[], message: Message): Promise<Finding[]> {
  const { topic, trace, recorder, ago } = evidence;
  const receipts = new Map(trace.receiptsOf(message).map((one) => [receiverOf(one.entry), one]));
  const pace = new TimeSlicer();
  const troubles: Finding[] = [];
  for (const device of everyone) {
    if (troubles.length >= MAX_FINDINGS - 1) break;
    if (pace.shouldYield) await pace.yieldToRelay();
    const receipt = receipts.get(receiverOf(device.latest));
    // Tools with random ids come and go, and the last of them speaks for all.
    if (hasSignedOff(device) && troubles.some(({ code }) => code === 'client-left')) continue;
    troubles.push(
      ...(receipt
        ? fatalDelivery(evidence, device, receipt)
        : ofBystander(evidence, device, message, receipts.size > 0)),
    );
  }
  const all = [...receipts.values()];
  const withheld = all.filter(({ entry }) => !wasSent(entry)).map((one) => ofReceipt(evidence, one));
  const arrived = arrivals(
    evidence,
    all.filter(({ entry }) => wasSent(entry)),
  );
  const findings = [...[...troubles, ...withheld].slice(0, MAX_FINDINGS - arrived.length), ...arrived];
  if (findings.length > 0) return findings;

  const name = inside(message.sender ? recorder.model.tenancy.prefixOf(message.sender) : '', topic);
  const what = message.isWill && message.sender ? `, as the will of ${nameOf(message.sender)}` : '';
  const none = `${quoted(name)} was published ${ago(message.time)}${what}, but no client is known to subscribe to it. Clients that go around the proxy, and sessions that began out of sight, may have filters that are not seen.`;
  return [...renaming(evidence, name), { code: 'not-subscribed', message: none }];
}

async function judge(evidence: Evidence, device: Device | undefined, everyone: Device[]): Promise<Finding[]> {
  const { message, trace } = evidence;
  if (!message) return withoutMessage(evidence, device, everyone);
  const lost = trace.receiptsOf(message).length === 0 ? lostPublish(evidence, message) : undefined;
  if (lost) return [lost, ...(device ? obstacles(evidence, device) : [])];
  const findings = device
    ? forClient(evidence, device, message)
    : await forAnyone(evidence, everyone, message);
  const newer = [...unsentWill(evidence, everyone), ...movedOn(evidence, device)];
  if (findings[0]?.code !== 'delivered') return [...findings, ...newer];
  return [...newer, ...findings, ...stalledSender(evidence, everyone, message)];
}

async function aboutTopic(first: Evidence, device: Device | undefined): Promise<Finding[]> {
  const { recorder } = first;
  let evidence = first;
  const everyone = await devicesOf(recorder);
  let findings = await judge(evidence, device, everyone);
  for (const pause of recorder.isLive ? PAUSES : []) {
    if (!PREMATURE.includes(findings[0]?.code ?? 'delivered')) break;
    await sleep(pause);
    findings = await judge((evidence = await gatherAgain(evidence)), device, everyone);
  }
  const { message, trace } = evidence;
  const receipts = message ? trace.receiptsOf(message).filter((one) => !device || isOf(device, one)) : [];
  const entries = new Set([message?.id, ...receipts.map(({ entry }) => entry.id)]);
  const audited = await wouldDeny(evidence, ({ id, origin }, { action, topic = '' }) => {
    const isTheirs = !device || origin === device.latest.origin;
    if (action === 'subscribe') return isTheirs && topicMatches(topic, evidence.asked);
    if (action !== 'connect' && action !== 'accept') return entries.has(id);
    return origin === device?.latest.origin || origin.connection === message?.sender?.connection;
  });
  return [...findings.slice(0, MAX_FINDINGS - audited.length), ...audited];
}

async function aboutDevice(recorder: Recorder, device: Device): Promise<Finding[]> {
  const scene = sceneOf(recorder);
  const findings = await aboutClient(scene, device);
  const { latest, attempts } = device;
  // A new login is judged anew, and a new user has other rights.
  const audited = await wouldDeny(scene, ({ origin, type }) =>
    type === 'connect'
      ? origin === latest.origin
      : attempts.some((one) => one.origin === origin && one.username === latest.username),
  );
  return [...findings.slice(0, MAX_FINDINGS - audited.length), ...audited];
}

/** At least one of `topic` and `clientId` is given. The likeliest cause comes first. */
export async function why(
  recorder: Recorder,
  topic: string | undefined,
  clientId: string | undefined,
): Promise<Finding[]> {
  await recorder.brokers.check();
  const namesakes = clientId === undefined ? [] : await devicesOf(recorder, clientId);
  const { device, evidence } =
    topic === undefined ? { device: likeliest(namesakes) } : await meantBy(recorder, namesakes, topic);
  const unknown = clientId === undefined || device ? [] : unknownClient(sceneOf(recorder), clientId);
  let findings = device ? [] : unknown;
  if (!evidence) {
    if (device) findings = await aboutDevice(recorder, device);
  } else {
    const about = await aboutTopic(evidence, device);
    const isSenders = ({ code }: Finding): boolean => /^(?:not-published|publish-|not-released)/.test(code);
    findings = unknown.length > 0 ? [...about.filter(isSenders), ...unknown] : about;
  }
  const [first, ...others] = findings;
  if (first && device && namesakes.length > 1)
    findings = [{ ...first, message: sentences(first.message, whichOf(namesakes, device)) }, ...others];
  // Another broker's outage is not this client's, nor is any if it never got as far as the broker.
  const { closed, isAccepted, noConnackCause = 'rejected' } = device?.latest ?? {};
  const isBarred = closed && !isAccepted && noConnackCause === 'rejected';
  const down = outages(sceneOf(recorder), (device?.latest ?? evidence?.message?.sender)?.target);
  const rest = findings.filter(({ code }) => down.length === 0 || code !== 'broker-unreachable');
  return (isBarred ? [...rest, ...down] : [...down, ...rest]).slice(0, MAX_FINDINGS);
}
