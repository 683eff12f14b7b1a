import {
  type Client,
  type Handler,
  type Message,
  type Subscription,
  topicMatches,
  type Verdict,
} from '../api.js';
import { checkedTopicPrefix } from '../support/prefix-templates.js';

const PLACEHOLDER = /%[uc]/g;
const MAX_UINT32 = 2 ** 32 - 1;
/** The bytes that a variable-length number can gain from a prefix. */
const MAX_LENGTH_GROWTH = 2;
const DOLLAR_FILTER_LIMITS = { count: 64, length: 1024 };

/** Undefined for an identity that could reach outside its prefix. */
function prefixFor(template: string, { id, username = '' }: Client): string | undefined {
  const valueOf = (placeholder: string): string => (placeholder === '%c' ? id : username);
  if (template.match(PLACEHOLDER)?.some((placeholder) => /^$|[/+#\0]/.test(valueOf(placeholder))))
    return undefined;
  const prefix = template.replace(PLACEHOLDER, valueOf);
  const choosesDollarTree = prefix.startsWith('$') && /^\$?%/.test(template);
  return choosesDollarTree ? undefined : prefix;
}

function within(prefix: string, topic: string | undefined): string | undefined {
  return topic?.startsWith(prefix) && topic.length > prefix.length ? topic.slice(prefix.length) : undefined;
}

/** How much longer a delivery is for the broker: the prefix in its topic and response topic, and both their lengths. */
function overheadOf(prefix: string): number {
  return 2 * (Buffer.byteLength(prefix) + MAX_LENGTH_GROWTH);
}

function responseTopicOf({ protocolVersion }: Client, message: Message): string | undefined {
  if (protocolVersion !== 5) return undefined;
  // A message that someone's test made has only its properties.
  return 'responseTopic' in message ? message.responseTopic : message.properties.responseTopic;
}

function nameOf({ share = '', topic }: Subscription): string {
  return `${share}\0${topic}`;
}

class Tenant {
  /** Its filters that start with `$`, by name. Null once there are too many to keep. */
  private dollarFilters: Map<string, string> | null | undefined;

  constructor(readonly prefix: string) {}

  subscribes(subscription: Subscription): void {
    if (!subscription.topic.startsWith('$') || this.dollarFilters === null) return;
    const { size } = (this.dollarFilters ??= new Map<string, string>()).set(
      nameOf(subscription),
      subscription.topic,
    );
    if (size > DOLLAR_FILTER_LIMITS.count || nameOf(subscription).length > DOLLAR_FILTER_LIMITS.length)
      this.dollarFilters = null;
  }

  unsubscribes(subscription: Subscription): void {
    this.dollarFilters?.delete(nameOf(subscription));
  }

  /** Behind the prefix, the broker cannot see that `#` must not match this topic (MQTT-4.7.2-1). */
  mayHaveAskedFor(dollarTopic: string): boolean {
    if (this.dollarFilters === null) return true;
    return [...(this.dollarFilters?.values() ?? [])].some((filter) => topicMatches(filter, dollarTopic));
  }
}

/** Gives each client a topic tree of its own, such as `tenants/%u/`: added going up, and stripped coming down. */
export function topicPrefix({ template }: { readonly template: string }): Handler {
  checkedTopicPrefix(template);
  const key = Symbol('tenant');
  const tenantOf = (client: Client): Tenant => client.state[key] as Tenant;
  const addPrefix = (client: Client, subject: Pick<Subscription, 'topic'>): Verdict => {
    if (subject.topic === '') return { deny: 'the topic is empty' };
    subject.topic = tenantOf(client).prefix + subject.topic;
    return undefined;
  };

  return {
    name: 'topic-prefix',
    authConnect(client, request): Verdict {
      const prefix = prefixFor(template, client);
      if (prefix === undefined)
        return { deny: `its name or id is missing from ${template}, or could escape it` };
      client.state[key] = new Tenant(prefix);
      // Or the broker would discard what fits once the prefix is off. The proxy then keeps to the client's limit.
      const { properties } = request;
      properties.maximumPacketSize &&= Math.min(
        properties.maximumPacketSize + overheadOf(prefix),
        MAX_UINT32,
      );
      return true;
    },
    authPublish(client, message): Verdict {
      const responseTopic = responseTopicOf(client, message);
      if (responseTopic) message.properties.responseTopic = tenantOf(client).prefix + responseTopic;
      return addPrefix(client, message);
    },
    authSubscribe(client, subscription): Verdict {
      tenantOf(client).subscribes(subscription);
      return addPrefix(client, subscription);
    },
    authUnsubscribe(client, subscription): Verdict {
      tenantOf(client).unsubscribes(subscription);
      return addPrefix(client, subscription);
    },
    authDeliver(client, message): Verdict {
      const tenant = tenantOf(client);
      const { prefix } = tenant;
      const topic = within(prefix, message.topic);
      if (topic === undefined) return { deny: `the topic is outside ${prefix}` };
      // A resumed session has filters that are not known here, and must lose nothing that it asked for.
      if (topic.startsWith('$') && !client.sessionPresent && !tenant.mayHaveAskedFor(topic))
        return { deny: 'a wildcard does not match a $ topic' };
      message.topic = topic;
      const responseTopic = within(prefix, responseTopicOf(client, message));
      if (responseTopic) message.properties.responseTopic = responseTopic;
      return undefined;
    },
  };
}
