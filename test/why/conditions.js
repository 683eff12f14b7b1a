// The conditions under which a random history is played. Each hides something from the proxy, or breaks an assumption
// that `why` would otherwise make.

import { topicPrefix } from '../../dist/lib/index.js';
import { startInspected } from '../inspector/support.js';
import { startMosquitto } from '../support/brokers.js';
import { tempFile } from '../support/files.js';

export const CONDITIONS = [
  'groups',
  'renames',
  'secondBroker',
  'replica',
  'queuesQos0',
  'brokerAcl',
  'overflow',
];
/** The chance of each condition in a history, and of each connection going to the replica if there is one. */
export const PERCENT = 25;

/** Under `brokerAcl`, the broker drops every message on this topic. */
export const CLOSED_TOPIC = 'garage/gate';
const BROKER_ACL = ['', 'tenants/+/']
  .flatMap((prefix) => ['home/#', 'invalid/#'].map((filter) => `pattern write ${prefix}${filter}\n`))
  .join('');

/** Denies some publishes, some subscriptions and some deliveries. */
const GATES = {
  name: 'gates',
  authPublish: (_, { payload, will }) => will || !payload.includes('denied') || { deny: 'not that' },
  authSubscribe: ({ id }, { topic }) =>
    !(id.endsWith('sensor') && topic === 'home/+') || { deny: 'too wide' },
  authDeliver: ({ id }, { topic }) =>
    !(id.endsWith('panel') && topic === 'home/window') || { deny: 'private' },
};

export function renamedFilter(id, filter) {
  return id.endsWith('hub') && filter === 'home/door' ? 'moved/door' : filter;
}

const RENAMES = {
  name: 'renames',
  authPublish(_, message) {
    if (message.payload.includes('invalid')) message.topic = `invalid/${message.topic}`;
  },
  authSubscribe({ id }, subscription) {
    subscription.topic = renamedFilter(id, subscription.topic);
  },
};

export function usesSecondBroker(id) {
  return id.endsWith('sensor');
}

/** Starts the brokers and the proxies. The first proxy is the one that is asked, and the second is its replica. */
export async function startWorld(t, random, conditions, hasTenants) {
  const config = [
    conditions.queuesQos0 && 'queue_qos0_messages true',
    conditions.brokerAcl && `acl_file ${tempFile(t, 'acl', `pattern read #\n${BROKER_ACL}`)}`,
  ];
  const startBroker = () => startMosquitto(t, config.filter(Boolean).join('\n'));
  const brokers = [await startBroker(), ...(conditions.secondBroker ? [await startBroker()] : [])];
  const router = {
    authConnect({ id }, request) {
      if (usesSecondBroker(id)) request.target = brokers[1].url;
    },
  };
  const handlers = [
    GATES,
    conditions.renames && RENAMES,
    conditions.secondBroker && router,
    hasTenants && topicPrefix({ template: 'tenants/%u/' }),
  ].filter(Boolean);
  const bufferSize = conditions.overflow ? random.pick([16, 64, 192]) << 10 : 16 << 20;
  const startProxy = () => startInspected(t, { target: brokers[0].url, handlers, bufferSize });
  return { brokers, proxies: [await startProxy(), ...(conditions.replica ? [await startProxy()] : [])] };
}
