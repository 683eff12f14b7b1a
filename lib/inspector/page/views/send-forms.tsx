import type { JSX } from 'preact';
import { useState } from 'preact/hooks';
import type { PacketDetail } from '../../schema.js';
import { post, useAction } from '../data/use-action.js';
import { connectionName } from '../format.js';
import { Select, TextInput, Form, type Values } from '../components/form.js';
import { ConnectionChoice, type Target } from './connection-choice.js';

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
  readonly way?: 'publish' | 'deliver';
  readonly topic?: string | undefined;
  readonly payload?: string | undefined;
  readonly isHex?: boolean;
  readonly retain?: boolean | undefined;
  readonly properties?: object;
}

interface SendProps {
  readonly title: string;
  readonly target: Target;
  /** Whether the user may choose another connection than `target`. */
  readonly canChoose?: boolean;
  readonly draft: Draft;
}

export function SendForm({ title, target: initial, canChoose, draft }: SendProps): JSX.Element {
  const action = useAction();
  const [target = initial, choose] = useState<Target>();
  const name = connectionName(target);
  const send = ({ way = 'publish', topic, payload = '', format, retain }: Values): void => {
    // A textarea normalizes line endings. If the payload was not edited, send the original so that they are preserved.
    const text = payload.replace(/\r\n?/g, '\n');
    const content =
      format === 'hex'
        ? { payloadHex: text.replace(/\s/g, '') }
        : { payload: text === draft.payload?.replace(/\r\n?/g, '\n') ? draft.payload : text };
    const message = { topic, ...content, retain: retain !== undefined, properties: draft.properties };
    const route = way === 'publish' ? `to the broker as ${name}` : `to ${name}`;
    action.run(`send it ${route}`, async () => {
      await post(`clients/${target.connection}/${way}`, message);
      return `sent ${route}, at QoS 0 and past the proxy's ACLs`;
    });
  };
  return (
    <Form title={title} submit={`Send through ${name}`} action={action} onSubmit={send}>
      {canChoose && <ConnectionChoice chosen={target} onChoose={choose} preferred={initial.clientId} />}
      <Select
        label="To"
        name="way"
        choices={draft.way === 'deliver' ? DESTINATIONS.toReversed() : DESTINATIONS}
      />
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
  const { direction, topic, topicAfter = topic, content, contentAfter = content } = packet;
  const { payload, fields } = contentAfter;
  if (!payload || payload.shortened) return null;
  const isHex = payload.format === 'hex';
  const kept = Object.entries(fields?.properties ?? {}).filter(([name]) => MESSAGE_PROPERTIES.includes(name));
  const draft: Draft = {
    way: direction === 'uplink' ? 'publish' : 'deliver',
    topic: topicAfter,
    payload: isHex ? payload.hex : payload.preview,
    isHex,
    retain: fields?.retain === true,
    properties: Object.fromEntries(kept),
  };
  return <SendForm key={packet.id} title="Edit and resend" target={packet} canChoose draft={draft} />;
}

export function ClearForm({
  topic,
  publisher,
}: {
  topic: string;
  publisher: string | undefined;
}): JSX.Element {
  const action = useAction();
  const [target, choose] = useState<Target>();
  const clear = (): void => {
    if (!target) return;
    action.run(`clear it as ${connectionName(target)}`, async () => {
      await post(`clients/${target.connection}/publish`, { topic, retain: true });
      return `sent an empty retained message as ${connectionName(target)}. The broker does not say whether it took it`;
    });
  };
  return (
    <Form
      title="Clear its retained message"
      submit={target ? `Clear as ${connectionName(target)}` : 'Clear'}
      action={action}
      onSubmit={clear}
    >
      <ConnectionChoice chosen={target} onChoose={choose} preferred={publisher} />
    </Form>
  );
}
