// What became of a message on its way to the broker.

import { distance } from 'fastest-levenshtein';
import { nearMiss } from '../diagnose/near-miss.js';
import { clientTopic } from '../record/history.js';
import type { Finding } from '../schema.js';
import { VERSION_NAMES } from '../vocabulary.js';
import { isAccepting } from '../record/exchanges.js';
import type { Evidence } from './evidence.js';
import { nameOf, quoted, ruleOf, some } from './words.js';
import { Pace } from '../record/pace.js';

const MAX_COMPARED_LENGTH = 256;

export function outages({ recorder, ago }: Evidence, only: string | undefined): Finding[] {
  return recorder.brokers
    .unreachable()
    .filter(({ target }) => target === (only ?? target))
    .map(({ target, since, cause }) => ({
      code: 'broker-unreachable',
      message: `The broker ${target} cannot be reached, as first seen ${ago(Date.parse(since))}: ${cause}. Start it, or correct MPROXY_TARGET.`,
    }));
}

async function nearestTopics({ asked, recorder }: Evidence): Promise<string[]> {
  const pace = new Pace();
  const near: { name: string; edits: number }[] = [];
  for (const { name, lastTime } of recorder.topics.all()) {
    if (lastTime === undefined || Math.max(name.length, asked.length) > MAX_COMPARED_LENGTH) continue;
    const isSlip = name.endsWith(`/${asked}`) || nearMiss(asked, name) !== undefined;
    const edits = isSlip ? 0 : distance(asked.toLowerCase(), name.toLowerCase());
    if (edits <= asked.length / 2) near.push({ name, edits });
    if (pace.isDue) await pace.giveWay();
  }
  return near
    .sort((one, other) => one.edits - other.edits)
    .slice(0, 3)
    .map(({ name }) => quoted(name));
}

export async function notPublished(evidence: Evidence): Promise<Finding> {
  const { asked, recorder, ago } = evidence;
  const { history } = recorder;
  const nearest = await nearestTopics(evidence);
  const oldest = history.oldestId > 1 ? history.get(history.oldestId) : undefined;
  const sentences = [
    `Nobody was seen to publish ${quoted(asked)}${oldest ? `, in a history that starts ${ago(oldest.time)}` : ''}.`,
    nearest.length > 0
      ? `The nearest topics that were: ${some(nearest)}.`
      : 'Check that the sender is connected.',
    'A client that goes around the proxy is not seen.',
  ];
  return { code: 'not-published', message: sentences.join(' ') };
}

/** Defined if the last publish did not get into the broker. */
export function lostPublish({ publish, answer, ago }: Evidence): Finding | undefined {
  if (!publish) return undefined;
  const { origin, outcome, qos, time } = publish;
  const sent = `${nameOf(origin)} published ${quoted(clientTopic(publish))} ${ago(time)}`;
  if (outcome === 'dropped')
    return { code: 'publish-dropped', message: `${sent}, but it was dropped by ${ruleOf(publish)}.` };
  if (outcome === 'denied') {
    const version = `MQTT ${VERSION_NAMES[origin.protocolVersion]}`;
    const told =
      qos === 0
        ? 'At QoS 0 the sender is told nothing.'
        : !answer
          ? 'The sender has had no acknowledgement.'
          : origin.protocolVersion === 5
            ? 'The sender was told so.'
            : `${version} cannot refuse a message, so the sender was told that it succeeded.`;
    return {
      code: 'publish-denied',
      message: `${sent}, but it was denied by ${ruleOf(publish)}. ${told} Change that rule, or the topic.`,
    };
  }
  if (!answer || isAccepting(answer)) return undefined;
  return {
    code: 'publish-refused',
    message: `${sent}, but the broker answered "${answer.reasonCodes?.[0] ?? ''}". Look at the broker's own ACL and limits.`,
  };
}

/** `arrivesAs` is the name that the subscriber gets, which a tenant's prefix leaves as it was. */
export function renaming({ asked, topic, publish, ago }: Evidence, arrivesAs: string | undefined): Finding[] {
  if (publish?.topic !== asked || topic === asked || arrivesAs === asked) return [];
  const message = `${nameOf(publish.origin)} published ${quoted(asked)} ${ago(publish.time)}, and the proxy renamed it to ${quoted(topic)}. Subscribe to that name.`;
  return [{ code: 'renamed', message }];
}
