// Tenants, and the clients of different brokers, may share a client id. An answer is about one of them.

import { endingOf } from '../diagnose/close-cause.js';
import type { Recorder } from '../../store/recorder.js';
import { quoted } from '../wording.js';
import type { Device } from './devices.js';
import { type Evidence, gather } from './evidence.js';

/** Each costs a search of the history. */
const MAX_COMPARED = 8;

function isInTrouble({ latest }: Device): boolean {
  return (endingOf(latest)?.code ?? 'client-left') !== 'client-left';
}

/** One in trouble, for a question with no topic. */
export function likeliest(devices: readonly Device[]): Device | undefined {
  return devices.find(isInTrouble) ?? devices[0];
}

/** The one whose prefix the topic has, or else that has had the last message on it, and what is known of that. */
export async function meantBy(
  recorder: Recorder,
  devices: readonly Device[],
  topic: string,
): Promise<{ device: Device | undefined; evidence: Evidence }> {
  const named = devices.find(({ prefix }) => prefix !== '' && topic.startsWith(prefix));
  const subscribers = devices.filter(({ latest, prefix }) => latest.session.covers(prefix + topic));
  const [first, ...others] = named ? [named] : new Set([...subscribers, ...devices]);
  let best = { device: first, evidence: await gather(recorder, topic, first) };
  for (const device of others.slice(0, MAX_COMPARED - 1)) {
    const evidence = await gather(recorder, topic, device);
    if ((evidence.message?.order ?? -1) > (best.evidence.message?.order ?? -1)) best = { device, evidence };
  }
  return best;
}

export function whichOf(devices: readonly Device[], { prefix, latest }: Device): string {
  const { username, target = 'its broker' } = latest;
  const isTenant = prefix !== '' && devices.some((one) => one.prefix !== prefix);
  const which = isTenant
    ? `under ${quoted(prefix)}`
    : `of ${username === undefined ? 'no user' : quoted(username)} at ${target}`;
  return `${devices.length} clients have this id, and this is about the one ${which}.`;
}
