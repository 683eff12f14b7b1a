import type { JSX } from 'preact';
import { type Publishable, publishCommand } from '../../publish-command.js';
import type { PacketDetail } from '../../schema.js';
import { CopyButton } from '../parts/copy.js';
import { Link } from '../parts/link.js';

export function MessageActions({ packet }: { packet: PacketDetail }): JSX.Element {
  const { topic = '', qos = 0, retain = false, direction, clientId, content } = packet;
  const { payload, fields } = content;
  const whole = payload && !payload.shortened ? payload : undefined;
  const properties = fields?.properties as Publishable['properties'];
  return (
    <footer>
      <CopyButton label="Copy topic" text={(): string => topic} />
      {whole && <CopyButton label="Copy payload" text={(): string => whole.preview} />}
      {whole && (
        <CopyButton
          label="Copy as mosquitto_pub"
          text={(): string => publishCommand({ topic, qos, retain, properties, payloadHex: whole.hex })}
        />
      )}
      <Link
        class="button"
        to={{ view: 'why', topic, client: direction === 'downlink' ? clientId : undefined }}
      >
        Ask why
      </Link>
    </footer>
  );
}
