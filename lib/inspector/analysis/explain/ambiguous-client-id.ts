// Different tenants, or clients of different brokers, may use the same client id. This picks the one to
// answer about.

import { closeCauseOf } from '../diagnose/close-cause.js';
import type { Recorder } from '../../store/recorder.js';
import { quoted } from '../wording.js';
import type { Device } from './devices.js';
import { type Evidence, gatherEvidence } from './evidence.js';

/** Limits how many devices are compared, since each costs a search of the history. */
const MAX_COMPARED = 8;

function endedAbnormally({ latest }: Device): boolean {
  return (closeCauseOf(latest)?.code ?? 'client-left') !== 'client-left';
}

/** For a question with no topic, prefers a device whose last connection ended abnormally. */
export function chooseDevice(devices: readonly Device[]): Device | undefined {
  return devices.find(endedAbnormally) ?? devices[0];
}

/**
 * Picks the device whose prefix the topic starts with, or else the one whose tenant has the newest message on
 * the topic. Also returns the evidence that was gathered for it.
 */
export async function chooseDeviceForTopic(
  recorder: Recorder,
  devices: readonly Device[],
  topic: string,
): Promise<{ device: Device | undefined; evidence: Evidence }> {
  const byPrefix = devices.find(({ prefix }) => prefix !== '' && topic.startsWith(prefix));
  const subscribers = devices.filter(({ latest, prefix }) => latest.session.covers(prefix + topic));
  const [first, ...others] = byPrefix ? [byPrefix] : new Set([...subscribers, ...devices]);
  let best = { device: first, evidence: await gatherEvidence(recorder, topic, first) };
  for (const device of others.slice(0, MAX_COMPARED - 1)) {
    const evidence = await gatherEvidence(recorder, topic, device);
    if ((evidence.message?.order ?? -1) > (best.evidence.message?.order ?? -1)) best = { device, evidence };
  }
  return best;
}

/** Returns a sentence that tells the user which of the devices was picked. */
export function describeChoice(devices: readonly Device[], { prefix, latest }: Device): string {
  const { username, target = 'its broker' } = latest;
  const isTenant = prefix !== '' && devices.some((device) => device.prefix !== prefix);
  const which = isTenant
    ? `under ${quoted(prefix)}`
    : `of ${username === undefined ? 'no user' : quoted(username)} at ${target}`;
  return `${devices.length} clients have this id, and this is about the one ${which}.`;
}
