import type { Handler, MqttProxy } from '../api.js';
import type { Settings } from '../config/settings.js';
import type { Log } from '../log/log.js';
import type { BrokerCheck } from '../metrics/broker-check.js';
import type { PayloadDecoder } from '../payload/decoder.js';
import type { Chain } from './chain.js';
import type { Plan } from './plan.js';
import type { Secrets } from './secrets.js';

export interface FeatureContext {
  readonly settings: Settings;
  readonly plan: Plan;
  readonly log: Log;
  /** The brokers that must be reachable for the proxy to be ready. */
  readonly brokers: readonly BrokerCheck[];
  readonly decoder: PayloadDecoder | undefined;
  /** The capture writer's count of dropped packets. Undefined unless a capture is being written. */
  readonly spool: { readonly dropped: number } | undefined;
  readonly rules: Chain['rules'];
  readonly secrets: Secrets;
  /** True from when every listener is up until a stop begins. */
  isServing(): boolean;
}

/** An optional part of the service that observes the proxy: the capture, the metrics port or the inspector. */
export interface Feature {
  /** The name of its field in the `listening` log line. */
  readonly name: string;
  readonly handlers: readonly Handler[];
  /** Resolves to the URL that the feature serves, or to the folder that it writes to, if it has either. */
  start(proxy: MqttProxy): Promise<string | undefined>;
  close(): Promise<void> | void;
}
