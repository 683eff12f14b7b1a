import type { JSX } from 'preact';
import type { ClientSummary, PacketDetail } from '../../schema.js';
import { useAction } from '../data/use-action.js';
import { usePoll } from '../data/use-poll.js';
import { clientName } from '../format.js';
import { Select, TextInput, Form, type Values } from '../components/form.js';

const REFRESH_PAUSE = 5000;
const MAX_CHOICES = 500;
const DESTINATIONS = [
  ['publish', "the broker, in that client's name"],
  ['deliver', 'that client only, not the broker'],
] as const;
const FORMATS = [
  ['text', 'text'],
  ['hex', 'hex'],
] as const;
/** The properties that are copied when resending. The others, such as a topic alias, apply to one connection only. */
const MESSAGE_PROPERTIES = [
  'payloadFormatIndicator',
  'messageExpiryInterval',
  'contentType',
  'responseTopic',
  'correlationData',
  'userProperties',
];

interface Draft {
  readonly clientId?: string | undefined;
  readonly way?: 'publish' | 'deliver';
  readonly topic?: string | undefined;
  readonly payload?: string | undefined;
  readonly isHex?: boolean;
  readonly retain?: boolean | undefined;
  readonly properties?: object;
}

function withFirst<Item>(items: readonly Item[], isFirst: (item: Item) => boolean): Item[] {
  return items.toSorted((a, b) => Number(isFirst(b)) - Number(isFirst(a)));
}

function ConnectionChoice({ clientId }: Pick<Draft, 'clientId'>): JSX.Element | null {
  const { body } = usePoll<{ clients: ClientSummary[] }>('clients', REFRESH_PAUSE);
  if (!body) return null;
  const open = body.clients.filter(({ state }) => state === 'connected');
  const choices = withFirst(open, (client) => client.clientId === clientId).slice(0, MAX_CHOICES);
  if (choices.length === 0) return <p class="note">No client is connected to send it through.</p>;
  return (
    <Select
      label="Through"
      name="connection"
      choices={choices.map((client) => [
        String(client.connection),
        `${clientName(client)} #${client.connection}`,
      ])}
    />
  );
}

export function SendForm({ title, draft }: { title: string; draft: Draft }): JSX.Element {
  const [status, post] = useAction();
  const send = ({ connection = '0', way = 'publish', topic, payload = '', format, retain }: Values): void => {
    // A textarea normalizes line endings. If the payload was not edited, send the original so that they are preserved.
    const text = payload.replace(/\r\n?/g, '\n');
    const content =
      format === 'hex'
        ? { payloadHex: text.replace(/\s/g, '') }
        : { payload: text === draft.payload?.replace(/\r\n?/g, '\n') ? draft.payload : text };
    post(
      `clients/${connection}/${way}`,
      { topic, ...content, retain: retain !== undefined, properties: draft.properties },
      'sent at QoS 0, bypassing every ACL',
    );
  };
  return (
    <Form title={title} submit="Send" status={status} onSubmit={send}>
      <ConnectionChoice clientId={draft.clientId} />
      <Select label="To" name="way" choices={withFirst(DESTINATIONS, ([way]) => way === draft.way)} />
      <TextInput label="Topic" name="topic" defaultValue={draft.topic} />
      <textarea
        name="payload"
        aria-label="Payload"
        rows={3}
        spellcheck={false}
        defaultValue={draft.payload}
      />
      <Select label="Written as" name="format" choices={draft.isHex ? FORMATS.toReversed() : FORMATS} />
      <label>
        <input type="checkbox" name="retain" defaultChecked={draft.retain} /> Retain
      </label>
    </Form>
  );
}

/** The form starts from the message after any rewrite, because a message sent from here is not rewritten. */
export function ResendForm({ packet }: { packet: PacketDetail }): JSX.Element | null {
  const { clientId, direction, topic, topicAfter = topic, content, contentAfter = content } = packet;
  const { payload, fields } = contentAfter;
  if (!payload || payload.shortened) return null;
  const isHex = payload.format === 'hex';
  const kept = Object.entries(fields?.properties ?? {}).filter(([name]) => MESSAGE_PROPERTIES.includes(name));
  const draft: Draft = {
    clientId,
    way: direction === 'uplink' ? 'publish' : 'deliver',
    topic: topicAfter,
    payload: isHex ? payload.hex : payload.preview,
    isHex,
    retain: fields?.retain === true,
    properties: Object.fromEntries(kept),
  };
  return <SendForm key={packet.id} title="Edit and resend" draft={draft} />;
}

export function ClearForm({
  topic,
  publisher,
}: {
  topic: string;
  publisher: string | undefined;
}): JSX.Element {
  const [status, post] = useAction();
  const clear = ({ connection = '0' }: Values): void => {
    post(`clients/${connection}/publish`, { topic, retain: true }, 'sent an empty retained message');
  };
  return (
    <Form title="Clear its retained message" submit="Clear" status={status} onSubmit={clear}>
      <ConnectionChoice clientId={publisher} />
    </Form>
  );
}
