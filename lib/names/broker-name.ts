// How a broker reads a topic name or filter. A message has two names if a rule renames it: the device's and the broker's.
//
//   An ACL's grant   is needed for the device's name.
//   An ACL's deny    applies to both names. A webhook is asked only about the device's, since it denies what it does not know.
//   A rule           sees the name as the rules before it have left it.
//   A prefix         is added to the broker's name.
//
// Each of them passes its name through `readName`, which applies the broker's dialect. A deny also applies to the name
// as it was sent, so that setting a dialect never lets through what a deny stops without one.

import { type Client, isValidFilter } from '../api.js';
import { detached } from '../support/detached.js';
import { type Dialect, DIALECTS, STANDARD, type Use } from './dialects.js';
import { isSafeLevel } from './safe-levels.js';

const DOLLAR = 0x24;
/** EMQX's wrappers that make a subscription shared. */
const SHARING = /^\$(?:oshare|q)\//;

export interface Named {
  readonly topic: string;
  readonly share?: string | undefined;
}

export interface BrokerName extends Named {
  /** What stood before the topic, such as `$delayed/5/`; else empty. */
  readonly wrapper: string;
  /** Set if the name is ambiguous to this broker, so that it must be denied. */
  readonly fault: string | undefined;
}

export function dialectOf({ dialect = 'standard' }: Pick<Client, 'dialect'>): Dialect {
  return dialect === 'standard' ? STANDARD : DIALECTS[dialect];
}

/** Calls `make` once for each dialect that is asked for. */
export function perDialect<Made>(make: (dialect: Dialect) => Made): (dialect: Dialect) => Made {
  const made = new Map<Dialect, Made>();
  let standard: Made | undefined;
  return (dialect) => {
    // Looking this one up in the map too would make a rule that does not match cost a tenth more.
    if (dialect === STANDARD) return (standard ??= make(STANDARD));
    const result = made.get(dialect) ?? make(dialect);
    made.set(dialect, result);
    return result;
  };
}

/** A quick test that `readName` would return the name unchanged, which is true of nearly all names. */
export function isAsWritten(dialect: Dialect, name: string): boolean {
  return dialect === STANDARD && name.charCodeAt(0) !== DOLLAR;
}

export function readName(dialect: Dialect, use: Use, { topic: written, share }: Named): BrokerName {
  const wrappers = dialect.wrappers?.[use];
  const wrapper = wrappers?.exec(written)?.[0] ?? '';
  const inner = written.slice(wrapper.length);
  const topic = dialect.spell(inner, use);
  const findProblem = (): string | undefined => {
    if (wrappers?.test(inner) || (wrapper !== '' && /^\$(?:share|queue|local)\//.test(inner)))
      return 'one wrapper stands inside another';
    if (topic === '') return 'the broker reads it as empty';
    if (use === 'subscribe' && !isValidFilter(topic))
      return 'the broker reads a wildcard where MQTT has none';
    if (share !== undefined && !isSafeLevel(share, dialect))
      return 'the broker would misread its share group';
    return undefined;
  };
  const fault = dialect.fault?.(inner, use) ?? (dialect === STANDARD ? undefined : findProblem());
  return {
    topic: topic.length < written.length ? detached(topic) : topic,
    share: SHARING.test(wrapper) ? wrapper : share,
    wrapper,
    fault: fault && `the name has no single safe reading: ${fault}`,
  };
}
