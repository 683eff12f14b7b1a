// How each kind of broker interprets topic names, where that differs from MQTT. docs/brokers.md has the evidence.

import type { DialectName } from '../api.js';

/** How a name is used: as the topic of a publish or a will, as that of a delivery, or as a filter. */
export type Use = 'publish' | 'deliver' | 'subscribe';

export interface Dialect {
  /** Normalises a name, so that two names which the broker treats as the same become the same string. */
  spell(name: string, use: Use): string;
  /** The reason why the name must be denied, if the broker could use it to reach other topics. */
  fault?(name: string, use: Use): string | undefined;
  /** Prefixes, such as `$delayed/5/`, that tell the broker how to treat the name after them. */
  readonly wrappers?: Partial<Record<Use, RegExp>>;
  /** Characters that the broker changes between a publish and its delivery. */
  readonly altered?: RegExp;
  /** The first level of the broker's own topics, where those do not start with `$`. */
  readonly brokerTree?: string;
}

/**
 * The denied names are special only to NATS. It otherwise follows MQTT, and no other broker uses them, so it needs no
 * dialect of its own.
 */
export const STANDARD: Dialect = {
  spell: (name) => name,
  fault: (name, use) =>
    use === 'publish' && /^\$(?:MQTT|JS\/API)\//.test(name)
      ? 'NATS takes it as a way into other topics'
      : undefined,
};

/**
 * RabbitMQ converts topics to AMQP routing keys, which use `.` for `/` and `*` for `+`, and converts them back on
 * delivery.
 */
const RABBITMQ: Dialect = {
  spell(name, use) {
    if (!/[.*+]|___/.test(name)) return name;
    const plain = name
      // With RabbitMQ's `sparkplug` option, `spBv1___0` stands for `spBv1.0`.
      .replace(/^(sp[AB]v\d+)___(?=\d)/, '$1/')
      .replaceAll('.', '/')
      .replaceAll('+', '*');
    return use === 'subscribe' ? plain.replace(/(?<=^|\/)\*(?=\/|$)/g, '+') : plain;
  },
  altered: /[.*]/,
};

/** The spaces and control characters that Java's `String.trim` removes. */
const PADDING = /^[\0- ]+|(?<![\0- ])[\0- ]+$/g;

/**
 * ActiveMQ reads a name as a destination URI: it trims it, takes what follows `?` as options, and splits it at commas.
 */
const ACTIVEMQ: Dialect = {
  spell: (name, use) => (use === 'deliver' ? name : name.replace(PADDING, '').replace(/\?.*/s, '')),
  fault: (name, use) =>
    use !== 'deliver' && name.includes(',') ? 'ActiveMQ takes a comma for a list of topics' : undefined,
  brokerTree: 'ActiveMQ',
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
