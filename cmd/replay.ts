// `mproxy replay`: sends the clients' side of a capture to a broker.

import { parseArgs } from 'node:util';
import { brokerUrl } from '../lib/config/parsers.js';
import { Replay, type ReplaySummary } from '../lib/tools/replay/replay.js';
import { targetFor } from '../lib/service/target.js';
import { targetTls } from '../lib/service/tls-files.js';
import { describeError } from '../lib/support/errors.js';
import { Dialer } from '../lib/transport/dialer.js';
import { readCaptures, createCaptureReader } from './captures.js';
import { filterQuery } from './filter-options.js';
import { print, printNotice } from './output.js';
import { readSelectedSettings } from './selected-settings.js';
import { USAGE } from './usage.js';

/** The summary warns if the replay fell behind the recorded timing by more than this many milliseconds. */
const NOTABLE_LAG = 1000;

function speedOf(text = '1'): number {
  const speed = text === 'max' ? Infinity : Number(text);
  if (speed > 0) return speed;
  throw new Error('--speed must be a number above 0, or max');
}

function checkedTarget(url: string): string {
  try {
    return brokerUrl(url);
  } catch (error) {
    throw new Error(`--target: ${describeError(error)}`, { cause: error });
  }
}

function summaryLines({
  connections,
  messages,
  subscriptions,
  acknowledged,
  failed,
  leftOut,
  lag,
}: ReplaySummary): string[] {
  return [
    `connections: ${connections}`,
    `messages: ${messages}`,
    `subscribes and unsubscribes: ${subscriptions}`,
    `acknowledged: ${acknowledged}`,
    ...Array.from(failed, ([reason, count]) => `failed: ${count} (${reason})`),
    ...Array.from(leftOut, ([reason, count]) => `left out: ${count} (${reason})`),
    ...(lag > NOTABLE_LAG
      ? [
          `behind the recorded timing by up to ${(lag / 1000).toFixed(1)} s, so clients may have overtaken each other`,
        ]
      : []),
  ];
}

export async function run(args: string[]): Promise<void> {
  const { values, positionals: paths } = parseArgs({
    args,
    options: USAGE.replay.flags,
    allowPositionals: true,
  });
  // MPROXY_TARGET is deliberately ignored, because in the proxy's container it names the live broker.
  if (paths.length === 0 || values.target === undefined)
    throw new Error('expected: mproxy replay FILE --target URL');
  const target = checkedTarget(values.target);
  const settings = readSelectedSettings(/^(?:TARGET_|CONNECT_TIMEOUT$)/, { MPROXY_TARGET: target });
  const replay = new Replay({
    dialer: new Dialer(targetFor(target, settings, targetTls(settings, {})), settings.MAX_PACKET_SIZE),
    speed: speedOf(values.speed),
    keepsIds: values['keep-ids'] ?? false,
    username: settings.TARGET_USERNAME,
    password: settings.TARGET_PASSWORD,
    timeout: settings.CONNECT_TIMEOUT,
  });
  const query = filterQuery(values);
  query.set('with', 'subscriptions');
  try {
    await readCaptures(createCaptureReader(query), paths, {
      priorState: replay.resubscribe.bind(replay),
      packet(client, event, { time }): void {
        replay.packet(client, event, time);
      },
      disconnect: replay.disconnect.bind(replay),
      pause: () => replay.catchUp(),
    });
  } finally {
    await replay.finish();
  }
  await print(`${summaryLines(replay.summary).join('\n')}\n`);
  if (replay.summary.connections === 0)
    printNotice('nothing was sent: no publish or subscription was chosen');
  if (replay.summary.failed.size > 0) process.exitCode = 1;
}
