// Which name each check judges. A message has the device's name for its topic and, past the rules, the broker's.
//
//   An ACL's grant   the device's name
//   An ACL's deny    both names; but a webhook, which denies all that it does not know, is asked about the device's alone
//   A rule           the name as the rules before it have left it
//   A prefix         the broker's name, to which it is added
//
// Each takes its name as `readName` gives it: as the broker will read it. A deny also holds for the name as it
// was sent, so that setting a dialect never lets through what a deny stops without one.

import { type Client, isValidFilter } from '../api.js';
import { detached } from '../support/detached.js';
import { type Dialect, DIALECTS, STANDARD, type Use } from './dialects.js';
import { isLevel } from './levels.js';

const DOLLAR = 0x24;
/** The wrappers whose subscribers take turns, as those of a shared subscription do. */
const SHARING = /^\$(?:oshare|q)\//;

export interface Named {
  readonly topic: string;
  readonly share?: string | undefined;
}

export interface Reading extends Named {
  /** What stood before the topic, such as `$delayed/5/`; else empty. */
  readonly wrapper: string;
  /** Why no check can vouch for the name, if none can. */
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

/** Whether the name needs no reading, as is so for nearly all. */
export function isAsWritten(dialect: Dialect, name: string): boolean {
  return dialect === STANDARD && name.charCodeAt(0) !== DOLLAR;
}

export function readName(dialect: Dialect, use: Use, { topic: written, share }: Named): Reading {
  const wrappers = dialect.wrappers?.[use];
  const wrapper = wrappers?.exec(written)?.[0] ?? '';
  const inner = written.slice(wrapper.length);
  const topic = dialect.spell(inner, use);
  const faultOf = (): string | undefined => {
    if (wrappers?.test(inner) || (wrapper !== '' && /^\$(?:share|queue|local)\//.test(inner)))
      return 'one wrapper stands inside another';
    if (topic === '') return 'the broker reads it as empty';
    if (use === 'subscribe' && !isValidFilter(topic))
      return 'the broker reads a wildcard where MQTT has none';
    if (share !== undefined && !isLevel(share, dialect)) return 'the broker would misread its share group';
    return undefined;
  };
  const fault = dialect.fault?.(inner, use) ?? (dialect === STANDARD ? undefined : faultOf());
  return {
    topic: topic.length < written.length ? detached(topic) : topic,
    share: SHARING.test(wrapper) ? wrapper : share,
    wrapper,
    fault: fault && `the name has no single safe reading: ${fault}`,
  };
}
