import type { Handler, MqttProxy } from '../api.js';
import type { Settings } from '../config/settings.js';
import type { Log } from '../log/log.js';
import type { BrokerCheck } from '../metrics/broker-check.js';
import type { PayloadDecoder } from '../payload/decoder.js';
import type { Secrets } from './secrets.js';

export interface FeatureContext {
  readonly settings: Settings;
  readonly log: Log;
  /** The brokers that must be reachable for the proxy to be of use. */
  readonly brokers: readonly BrokerCheck[];
  readonly decoder: PayloadDecoder | undefined;
  readonly secrets: Secrets;
  /** True from when every listener is up until a stop begins. */
  isServing(): boolean;
}

/** An optional part of the command that watches the proxy and has a server of its own. */
export interface Feature {
  /** Its key in the first log line. */
  readonly name: string;
  readonly handler: Handler;
  /** Resolves to the URL that it serves. */
  listen(proxy: MqttProxy): Promise<string>;
  close(): Promise<void> | void;
}
