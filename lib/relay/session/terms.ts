import type { Direction } from '../../hooks/handler.js';
import type { Connack } from '../../wire/connack.js';
import type { Connect } from '../../wire/connect.js';
import { readProperties } from '../../wire/properties.js';
import type { ConnectProperties } from '../../wire/property-table.js';

/** What the client and the broker agreed on in the CONNECT and the CONNACK. */
export interface SessionTerms {
  /** In seconds. */
  readonly keepalive: number;
  /** Whether the broker keeps the session after this connection ends. */
  readonly isPersistent: boolean;
  /** The Topic Alias Maximum of each direction's receiver, if it stated one. */
  readonly topicAliasMaximum: Readonly<Record<Direction, number | undefined>>;
}

export function agreedTerms(connect: Connect, connack: Connack): SessionTerms {
  const asked: ConnectProperties = readProperties(connect.properties);
  const expiry = connack.sessionExpiryInterval ?? asked.sessionExpiryInterval ?? 0;
  return {
    keepalive: connack.serverKeepAlive ?? connect.keepalive,
    isPersistent: connect.version === 5 ? expiry > 0 : !connect.clean,
    topicAliasMaximum: { uplink: connack.topicAliasMaximum, downlink: asked.topicAliasMaximum },
  };
}
