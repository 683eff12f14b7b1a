// Why the last message on a topic did, or did not, arrive. Each finding says only what the recorder holds.

import { isTypo } from '../diagnose/near-miss.js';
import type { Connection } from '../record/connection.js';
import { clientTopic, type Entry, hasLeft } from '../record/history.js';
import { Pace } from '../record/pace.js';
import type { Recorder } from '../record/recorder.js';
import type { Finding } from '../schema.js';
import { type Evidence, gather } from './evidence.js';
import {
  absence,
  despiteSubscription,
  nearMisses,
  noSubscription,
  ofDelivery,
  refusal,
} from './receiver-findings.js';
import { lostPublish, notPublished, outages, renaming } from './sender-findings.js';
import { nameOf, quoted, some } from './words.js';

const MAX_FINDINGS = 5;
/** A message this young may still be on its way, so the one before it is judged. */
const IN_FLIGHT = 1000;

/** The deliveries of the last message. */
function lastDeliveries({ deliveries, publish, recorder }: Evidence): readonly Entry[] {
  const own = deliveries.filter(({ id }) => id > (publish?.id ?? 0));
  const now = recorder.now();
  const isInFlight = recorder.isLive && publish !== undefined && now - publish.time < IN_FLIGHT;
  return own.length === 0 && isInFlight ? deliveries.filter(({ time }) => now - time < IN_FLIGHT) : own;
}

function unknownClient({ recorder }: Evidence, clientId: string): Finding {
  const ids = new Set(recorder.connections.all().map(({ origin }) => origin.clientId));
  const wanted = clientId.toLowerCase();
  const similar = [...ids].filter(
    (id) => id.toLowerCase().includes(wanted) || isTypo(id.toLowerCase(), wanted),
  );
  const hint = similar.length > 0 ? ` Similar ids: ${some(similar.map(quoted))}.` : '';
  const message = `No client ${quoted(clientId)} is connected, or among those that closed last.${hint} One that goes around the proxy is not seen.`;
  return { code: 'client-unknown', message };
}

/** `certain` would keep any message from the client. `likely` matter only if there was one. */
function obstacles(evidence: Evidence, connection: Connection): { certain: Finding[]; likely: Finding[] } {
  const { topic, message } = evidence;
  const gone = absence(evidence, connection);
  if (gone) return { certain: [gone], likely: [] };
  const matching = connection.subscriptions.matching(topic);
  if (matching.length > 0)
    return {
      certain: [],
      likely: message ? [despiteSubscription(evidence, connection, matching, message)] : [],
    };
  const refused = refusal(evidence, connection);
  if (refused) return { certain: [refused], likely: [] };
  const slips = nearMisses(evidence, connection);
  const none = noSubscription(evidence, connection);
  return { certain: [], likely: slips.length > 0 && none.code !== 'unknown' ? slips : [...slips, none] };
}

/** The client's connection at the time of the message, unless its newest has since mended the subscription. */
function connectionToJudge({ topic, message, connections }: Evidence): Connection | undefined {
  const time = message?.time ?? Infinity;
  const [newest] = connections;
  const then = connections.find((one) => one.isAccepted && one.since <= time && time < one.closedAt);
  if (!then) return newest;
  return newest?.subscriptions.covers(topic) && !then.subscriptions.covers(topic) ? newest : then;
}

async function forClient(evidence: Evidence, clientId: string): Promise<Finding[]> {
  const { message } = evidence;
  const lost = lostPublish(evidence);
  const delivery = lastDeliveries(evidence).findLast(({ origin }) => origin.clientId === clientId);
  if (delivery && !lost)
    return [...renaming(evidence, clientTopic(delivery)), ofDelivery(evidence, delivery)];

  const connection = connectionToJudge(evidence);
  const { certain, likely } = connection
    ? obstacles(evidence, connection)
    : { certain: [], likely: [unknownClient(evidence, clientId)] };
  if (lost) return [lost, ...certain];
  if (!message) return [...certain, await notPublished(evidence), ...likely];
  const isSubscribed = connection?.subscriptions.covers(evidence.topic) ?? false;
  return [...certain, ...(isSubscribed ? [] : renaming(evidence, undefined)), ...likely];
}

/** The clients whose filters slip, for a message that others got. */
async function passedOver(evidence: Evidence): Promise<Finding[]> {
  const pace = new Pace();
  const slips: Finding[] = [];
  for (const connection of evidence.recorder.connections.all()) {
    if (!absence(evidence, connection) && !connection.subscriptions.covers(evidence.topic))
      slips.push(...nearMisses(evidence, connection, true));
    if (slips.length >= MAX_FINDINGS - 1) break;
    if (pace.isDue) await pace.giveWay();
  }
  return slips;
}

async function forAnyone(evidence: Evidence): Promise<Finding[]> {
  const { topic, message, recorder, ago } = evidence;
  const lost = lostPublish(evidence);
  if (!message || lost) return [lost ?? (await notPublished(evidence))];

  const deliveries = [...new Map(lastDeliveries(evidence).map((entry) => [entry.origin, entry])).values()];
  const arrived = deliveries.filter(hasLeft);
  const [first] = arrived;
  const findings = [
    ...(first ? await passedOver(evidence) : []),
    ...renaming(evidence, first && clientTopic(first)),
    ...deliveries.filter((entry) => !hasLeft(entry)).map((entry) => ofDelivery(evidence, entry)),
  ];
  if (first && arrived.length === 1) return [...findings, ofDelivery(evidence, first)];
  if (first) {
    const message = `The broker delivered ${quoted(topic)} to ${some(arrived.map(({ origin }) => nameOf(origin)))}, ${ago(first.time)}. Name a client to hear more.`;
    return [...findings, { code: 'delivered', message }];
  }
  if (deliveries.length > 0) return findings;

  const pace = new Pace();
  const suspects: Finding[] = [];
  for (const connection of recorder.connections.all()) {
    const isConcerned =
      connection.subscriptions.covers(topic) ||
      refusal(evidence, connection) !== undefined ||
      nearMisses(evidence, connection).length > 0;
    if (isConcerned) suspects.push(...Object.values(obstacles(evidence, connection)).flat());
    if (suspects.length >= MAX_FINDINGS) break;
    if (pace.isDue) await pace.giveWay();
  }
  const none = `${quoted(topic)} was published ${ago(message.time)}, but no client is known to subscribe to it. Resumed sessions, and clients that go around the proxy, may have filters that are not seen.`;
  return [
    ...findings,
    ...(suspects.length > 0 ? suspects : [{ code: 'not-subscribed', message: none } as const]),
  ];
}

/** The likeliest cause comes first. */
export async function why(
  recorder: Recorder,
  topic: string,
  clientId: string | undefined,
): Promise<Finding[]> {
  await recorder.brokers.check();
  const evidence = await gather(recorder, topic, clientId);
  const findings = clientId === undefined ? await forAnyone(evidence) : await forClient(evidence, clientId);
  // Another broker's outage is not this client's.
  const target = evidence.connections[0]?.target;
  const down = outages(evidence, target);
  return [
    ...down,
    ...findings.filter(({ code }) => down.length === 0 || code !== 'broker-unreachable'),
  ].slice(0, MAX_FINDINGS);
}
