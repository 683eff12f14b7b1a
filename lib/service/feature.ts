import type { Handler, MqttProxy, TargetOptions } from '../api.js';
import type { Settings } from '../config/settings.js';
import type { Log } from '../log/log.js';
import type { Secrets } from './secrets.js';

export interface FeatureContext {
  readonly settings: Settings;
  readonly log: Log;
  /** The brokers that must be reachable for the proxy to be of use. */
  readonly targets: readonly TargetOptions[];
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
