import type { Handler, MqttProxy } from '../api.js';
import type { Settings } from '../config/settings.js';
import type { Log } from '../log/log.js';
import type { BrokerCheck } from '../metrics/broker-check.js';
import type { PayloadDecoder } from '../payload/decoder.js';
import type { Chain } from './chain.js';
import type { Secrets } from './secrets.js';

export interface FeatureContext {
  readonly settings: Settings;
  readonly log: Log;
  /** The brokers that must be reachable for the proxy to be of use. */
  readonly brokers: readonly BrokerCheck[];
  readonly decoder: PayloadDecoder | undefined;
  /** Undefined unless a capture is written. */
  readonly spool: { readonly dropped: number } | undefined;
  readonly rules: Chain['rules'];
  readonly secrets: Secrets;
  /** True from when every listener is up until a stop begins. */
  isServing(): boolean;
}

/** An optional part of the command that watches the proxy. */
export interface Feature {
  /** Its key in the first log line. */
  readonly name: string;
  readonly handlers: readonly Handler[];
  /** Resolves to where it is: the URL that it serves, or its folder. */
  start(proxy: MqttProxy): Promise<string>;
  close(): Promise<void> | void;
}
