import type { Writable } from 'node:stream';
import { CloseError } from './close-reason.js';
import type { Refusal } from './gate-chain.js';
import type { Denial } from './handler.js';
import type { Hooks } from './hooks.js';
import type { TrafficMeter } from './traffic.js';

/** What all the relays of one proxy share. */
export interface RelayContext {
  readonly hooks: Hooks;
  readonly uplinkMeter: TrafficMeter;
  readonly downlinkMeter: TrafficMeter;
  readonly denyAction: 'drop' | 'disconnect';
  readonly outageReply: 'close' | 'code';
  readonly connectTimeout: number;
  readonly maxPacketSize: number;
  readonly maxPublishRate: number | undefined;
  /** Falls as a stream's peer takes what was written to it. */
  readonly unsentMeasure: (stream: Writable) => number;
  /** Offers a chunk that the relay no longer refers to for reuse, once `receiver` has let go of it too. */
  readonly recycle: (chunk: Buffer, receiver: Writable | undefined) => void;
}

/** The error that ends the connection over a denial, if it does. The deny action covers only what a client publishes. */
export function fatalDenial(
  context: RelayContext,
  action: Denial['action'],
  refusal: Refusal,
): CloseError | undefined {
  const byDefault = (action === 'publish' || action === 'will') && context.denyAction === 'disconnect';
  if (action !== 'connect' && !byDefault && !refusal.disconnect) return undefined;
  return new CloseError(
    'denied',
    'proxy',
    `${refusal.handler} denied the ${action}: ${refusal.reason}`,
    refusal.code,
  );
}
