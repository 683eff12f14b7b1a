import { join } from 'node:path';
import { CHECKOUT } from '../deploy/checkout.js';
import { BROKER_IMAGE } from './images.js';

/** Installs or upgrades a Mosquitto named `broker`, from a chart that knows nothing of the proxy. */
export function installOtherBroker(namespace, values = {}, ...flags) {
  const chart = join(CHECKOUT, 'test/cluster/other-broker');
  return namespace.helm('broker', chart, { image: BROKER_IMAGE, ...values }, ...flags);
}
