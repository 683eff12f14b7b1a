import { CloseError } from '../hooks/close-reason.js';
import type { Refusal } from '../hooks/gate-chain.js';
import type { Denial, DialectName } from '../hooks/handler.js';
import type { Hooks } from '../hooks/hooks.js';
import { Budget } from '../memory/budget.js';
import { TopicCache } from '../wire/topic-cache.js';
import { ConnectRate } from './handshake/connect-rate.js';
import { Reporter } from './link/reporter.js';

/** The proxy options that a relay needs. `ProxyOptions` documents them. */
export interface RelaySettings {
  readonly hooks: Hooks;
  readonly denyAction: 'drop' | 'disconnect';
  readonly outageReply: 'close' | 'code';
  readonly targetDialect: DialectName;
  readonly connectTimeout: number;
  readonly maxPacketSize: number;
  readonly maxBuffered: number;
  readonly maxPublishRate: number | undefined;
  readonly maxConnectRate: number | undefined;
}

/** The settings and resources that all the relays of one proxy share. */
export interface RelayContext extends RelaySettings {
  readonly uplinkReporter: Reporter;
  readonly downlinkReporter: Reporter;
  readonly topics: TopicCache;
  readonly budget: Budget;
  readonly connectRate: ConnectRate | undefined;
}

export function createContext(settings: RelaySettings): RelayContext {
  const { maxConnectRate, connectTimeout } = settings;
  return {
    ...settings,
    uplinkReporter: new Reporter('uplink', settings.hooks.packet),
    downlinkReporter: new Reporter('downlink', settings.hooks.packet),
    topics: new TopicCache(),
    budget: new Budget(settings.maxBuffered),
    connectRate: maxConnectRate === undefined ? undefined : new ConnectRate(maxConnectRate, connectTimeout),
  };
}

/**
 * The error that ends the connection because of a denial, or undefined if the connection goes on. A `later` denial
 * always ends it, because dropping the packet would acknowledge it and the sender would never try again.
 */
export function fatalDenial(
  context: RelayContext,
  action: Denial['action'],
  refusal: Refusal,
): CloseError | undefined {
  const isPublishOrWill = action === 'publish' || action === 'will';
  const closesByDefault = action === 'connect' || (isPublishOrWill && context.denyAction === 'disconnect');
  if (!closesByDefault && !refusal.disconnect && !refusal.later) return undefined;
  return denialError(action, refusal);
}

export function denialError(what: string, refusal: Refusal): CloseError {
  return new CloseError(
    refusal.later ? 'throttled' : 'denied',
    'proxy',
    `${refusal.handler} denied the ${what}: ${refusal.reason}`,
    refusal.code,
  );
}
