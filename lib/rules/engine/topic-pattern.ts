// A rule's `topic`, whose wildcards may have names, and the templates that use those names.

import { type Client, isValidFilter } from '../../api.js';
import { type Dialect, STANDARD } from '../../names/dialects.js';
import { opensBrokerTree, isSafeLevel } from '../../names/safe-levels.js';
import { dialectOf } from '../../names/broker-name.js';
import { detached } from '../../support/detached.js';
import { Unfit } from '../evaluation-error.js';

const PLACEHOLDER = /\$\{([^}]*)\}/g;
const NAME = /^[A-Za-z_]\w*$/;
const BUILT_IN = ['topic', 'clientid', 'username'];
const MAX_TOPIC_BYTES = 65_535;

/** What the wildcards matched. A `#` that matched no level is undefined. */
type Captures = ReadonlyMap<string, string | undefined>;

export class Pattern {
  readonly filter: string;
  /** For each level, the name of its wildcard. One that the rule does not name goes by its place. */
  readonly names: readonly (string | undefined)[];
  private readonly levels: readonly string[];

  constructor(text: string) {
    const written = text.split('/');
    this.levels = written.map((level) => (/^[+#]/.test(level) ? level.charAt(0) : level));
    this.names = written.map((level, index) =>
      /^[+#]/.test(level) ? level.slice(1) || String(index) : undefined,
    );
    this.filter = this.levels.join('/');
    if (!isValidFilter(this.filter))
      throw new Error(`in ${text}, + and # must start a level, and # the last`);
    // Legal in MQTT, but a deny with it would never apply.
    if (written.some((level) => level.endsWith('*')))
      throw new Error('* is no wildcard in a topic: + stands for one level, and # for all that follow');
    for (const [index, name] of this.names.entries()) {
      if (name === undefined || name === String(index)) continue;
      if (!NAME.test(name) || BUILT_IN.includes(name)) throw new Error(`${name} cannot name a wildcard`);
      if (this.names.indexOf(name) !== index) throw new Error(`${text} names ${name} twice`);
    }
  }

  /** The pattern as a template, which gives back the topic that it matched. */
  get template(): string {
    return this.levels
      .map((level, index) => (this.names[index] === undefined ? level : `\${${this.names[index]}}`))
      .join('/');
  }

  /** The pattern as a broker reads it. Each wildcard keeps its name, though its place may change. */
  in(dialect: Dialect): this {
    if (dialect === STANDARD) return this;
    const levels = dialect.spell(this.filter, 'subscribe').split('/');
    const isWildcard = (level: string): boolean => level === '+' || level === '#';
    const own = this.levels.flatMap((level, index) =>
      isWildcard(level)
        ? [this.names[index]]
        : dialect
            .spell(level, 'subscribe')
            .split('/')
            .filter(isWildcard)
            .map(() => undefined),
    );
    const names = levels.map((level) => (isWildcard(level) ? own.shift() : undefined));
    return Object.assign(Object.create(this) as this, { levels, names, filter: levels.join('/') });
  }

  isRest(name: string): boolean {
    return this.levels[this.names.indexOf(name)] === '#';
  }

  /** The topic must match. */
  capture(topic: string): Captures {
    const levels = topic.split('/');
    const captures = new Map<string, string | undefined>();
    for (const [index, name] of this.names.entries())
      if (name !== undefined)
        captures.set(
          name,
          this.levels[index] === '#' && index < levels.length ? levels.slice(index).join('/') : levels[index],
        );
    return captures;
  }
}

function identity(client: Client, name: string, value: string | undefined): string {
  if (isSafeLevel(value, dialectOf(client))) return value;
  throw new Unfit(`its ${name} is missing, or is not fit for one level of a topic`);
}

export class Template {
  /** Text and names, in turn. */
  private readonly parts: readonly string[];

  constructor(readonly text: string) {
    this.parts = text.split(PLACEHOLDER);
  }

  get names(): string[] {
    return this.parts.filter((_, index) => index % 2 === 1);
  }

  /** Throws unless each name is defined by every one of the patterns. */
  check(patterns: readonly Pattern[], allowsWildcards: boolean): this {
    const plain = this.text.replace(PLACEHOLDER, 'x');
    if (plain.includes('${')) throw new Error('a ${ has no }');
    if (!isValidFilter(plain) || (!allowsWildcards && /[+#]/.test(plain)) || /\p{Cc}/u.test(plain))
      throw new Error(`${this.text} is no legal topic`);
    const isDefined = (name: string): boolean =>
      patterns.length > 0 && patterns.every(({ names }) => names.includes(name));
    const bare = Array.from(
      plain.matchAll(/\$(\w+)|\{(\w+)\}/g),
      ([, one, other]) => one ?? other ?? '',
    ).find((name) => BUILT_IN.includes(name) || isDefined(name));
    if (bare !== undefined) throw new Error(`write \${${bare}} for its value`);
    const unknown = this.names.find((name) => !BUILT_IN.includes(name) && !isDefined(name));
    if (unknown !== undefined)
      throw new Error(`no topic of this rule defines ${unknown}; write +${unknown} or #${unknown} in each`);
    return this;
  }

  /** `topic` must match the pattern, if there is one. */
  fill(client: Client, topic: string, pattern: Pattern | undefined): string {
    const captures = pattern?.capture(topic);
    let filled = '';
    for (const [index, part] of this.parts.entries()) {
      const value = index % 2 === 0 ? part : this.valueOf(part, client, topic, captures);
      if (index % 2 === 1 && part !== 'topic' && opensBrokerTree(filled, value ?? '', dialectOf(client)))
        throw new Unfit(`its ${part} would choose a $ topic`);
      filled = value === undefined ? filled.replace(/\/$/, '') : filled + value;
    }
    if (filled === '' || (filled.length * 3 > MAX_TOPIC_BYTES && Buffer.byteLength(filled) > MAX_TOPIC_BYTES))
      throw new Unfit('the new topic is not legal');
    return detached(filled);
  }

  private valueOf(
    name: string,
    client: Client,
    topic: string,
    captures: Captures | undefined,
  ): string | undefined {
    if (name === 'clientid') return identity(client, 'client id', client.id);
    if (name === 'username') return identity(client, 'user name', client.username);
    return name === 'topic' ? topic : captures?.get(name);
  }
}

/** The way back from a rename: what it gives, as a pattern, and the template of what it was. Throws if there is none. */
export function reversed(pattern: Pattern, rename: Template): { from: Pattern; to: Template } {
  const levels = rename.text.replaceAll('${topic}', () => pattern.template).split('/');
  const names = pattern.names.filter((name) => name !== undefined);
  const renamed = new Map(names.map((name, index) => [`\${${name}}`, { name, alias: `n${index}` }]));
  const isLost = ([placeholder, { name }]: [string, { name: string }]): boolean =>
    levels.filter((level) => level.includes(placeholder)).length !== 1 ||
    !levels.includes(placeholder) ||
    (pattern.isRest(name) && levels.at(-1) !== placeholder);
  if ([...renamed].some(isLost))
    throw new Error(
      "it cannot be reversed: the rename must use each of the topic's wildcards once, as a whole level, and a # last",
    );
  const from = levels.map((level) => {
    const { name, alias } = renamed.get(level) ?? {};
    if (name === undefined) return level.includes('${') ? '+' : level;
    return `${pattern.isRest(name) ? '#' : '+'}${alias ?? ''}`;
  });
  const to = pattern.template.replace(
    PLACEHOLDER,
    (placeholder) => `\${${renamed.get(placeholder)?.alias ?? ''}}`,
  );
  return { from: new Pattern(from.join('/')), to: new Template(to) };
}
