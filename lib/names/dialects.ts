// What each kind of broker makes of a name. docs/brokers.md says how that was found.

import type { DialectName } from '../api.js';

/** How a name is used: as the topic of a publish or a will, as that of a delivery, or as a filter. */
export type Use = 'publish' | 'deliver' | 'subscribe';

export interface Dialect {
  /** The name in MQTT's own spelling, so that two which the broker takes for one are the same text. */
  spell(name: string, use: Use): string;
  /** Why the name has no single safe reading, if it has none. */
  fault?(name: string, use: Use): string | undefined;
  /** What may stand before a name, to say how the broker is to treat it. */
  readonly wrappers?: Partial<Record<Use, RegExp>>;
  /** What it would not deliver as it was published. */
  readonly altered?: RegExp;
  /** The first level of the broker's own topics, where those do not start with `$`. */
  readonly ownTree?: string;
}

/** NATS is standard but for this, and no other broker has a use for these names. */
export const STANDARD: Dialect = {
  spell: (name) => name,
  fault: (name, use) =>
    use === 'publish' && /^\$(?:MQTT|JS\/API)\//.test(name)
      ? 'NATS takes it as a way into other topics'
      : undefined,
};

/** It routes by AMQP's keys, which have `.` for `/` and `*` for `+`, and turns each back when it delivers. */
const RABBITMQ: Dialect = {
  spell(name, use) {
    if (!/[.*+]|___/.test(name)) return name;
    const plain = name
      // With its `sparkplug` option, this is how it keeps the dot of `spBv1.0`.
      .replace(/^(sp[AB]v\d+)___(?=\d)/, '$1/')
      .replaceAll('.', '/')
      .replaceAll('+', '*');
    return use === 'subscribe' ? plain.replace(/(?<=^|\/)\*(?=\/|$)/g, '+') : plain;
  },
  altered: /[.*]/,
};

/** What Java trims. */
const PADDING = /^[\0- ]+|(?<![\0- ])[\0- ]+$/g;

/** A name that it is sent is a destination's URI: it is trimmed, options follow a `?`, and a comma joins two. */
const ACTIVEMQ: Dialect = {
  spell: (name, use) => (use === 'deliver' ? name : name.replace(PADDING, '').replace(/\?.*/s, '')),
  fault: (name, use) =>
    use !== 'deliver' && name.includes(',') ? 'ActiveMQ takes a comma for a list of topics' : undefined,
  ownTree: 'ActiveMQ',
};

const EMQX: Dialect = {
  spell: (name) => name,
  fault: (name, use) =>
    use !== 'deliver' && /^\$(?:stream|LINK)\//.test(name)
      ? 'EMQX takes it as a way into other topics'
      : undefined,
  wrappers: { publish: /^\$delayed\/[^/]*\//, subscribe: /^\$(?:exclusive|q|(?:oshare|s)\/[^/]*)\// },
};

export const DIALECTS: Record<DialectName, Dialect> = {
  standard: STANDARD,
  rabbitmq: RABBITMQ,
  activemq: ACTIVEMQ,
  emqx: EMQX,
};
