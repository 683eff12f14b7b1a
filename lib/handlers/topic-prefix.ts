import type { Client, Handler, Subscription, Verdict } from '../api.js';
import { checkedTopicPrefix } from '../support/prefix-templates.js';

const PLACEHOLDER = /%[uc]/g;

/** Undefined for an identity that could reach outside its prefix. */
function prefixFor(template: string, { id, username = '' }: Client): string | undefined {
  const valueOf = (placeholder: string): string => (placeholder === '%c' ? id : username);
  if (template.match(PLACEHOLDER)?.some((placeholder) => /^$|[/+#\0]/.test(valueOf(placeholder))))
    return undefined;
  const prefix = template.replace(PLACEHOLDER, valueOf);
  return prefix.startsWith('$') === template.startsWith('$') ? prefix : undefined;
}

function within(prefix: string, topic: string | undefined): string | undefined {
  return topic?.startsWith(prefix) && topic.length > prefix.length ? topic.slice(prefix.length) : undefined;
}

/** Gives each client a topic tree of its own, such as `tenants/%u/`: added going up, and stripped coming down. */
export function topicPrefix({ template }: { readonly template: string }): Handler {
  checkedTopicPrefix(template);
  const key = Symbol('topic prefix');
  const prefixOf = (client: Client): string => client.state[key] as string;
  const addPrefix = (client: Client, subject: Pick<Subscription, 'topic'>): Verdict => {
    if (subject.topic === '') return { deny: 'the topic is empty' };
    subject.topic = prefixOf(client) + subject.topic;
    return undefined;
  };

  return {
    name: 'topic-prefix',
    authConnect(client): Verdict {
      const prefix = (client.state[key] = prefixFor(template, client));
      return (
        prefix !== undefined || { deny: `its name or id is missing from ${template}, or could escape it` }
      );
    },
    authPublish(client, message): Verdict {
      const responseTopic = client.protocolVersion === 5 ? message.properties.responseTopic : undefined;
      if (responseTopic) message.properties.responseTopic = prefixOf(client) + responseTopic;
      return addPrefix(client, message);
    },
    authSubscribe: addPrefix,
    authUnsubscribe: addPrefix,
    authDeliver(client, message): Verdict {
      const prefix = prefixOf(client);
      const topic = within(prefix, message.topic);
      if (topic === undefined) return { deny: `the topic is outside ${prefix}` };
      message.topic = topic;
      const responseTopic =
        client.protocolVersion === 5 ? within(prefix, message.properties.responseTopic) : undefined;
      if (responseTopic) message.properties.responseTopic = responseTopic;
      return undefined;
    },
  };
}
