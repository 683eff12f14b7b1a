// A rule's `topic`, which is a filter whose wildcards may have names, as in `home/+room/#rest`, and the templates of
// `rename` and `otherwise` that use those names, as in `site/${room}/${rest}`.

import { type Client, isValidFilter } from '../../api.js';
import { type Dialect, STANDARD } from '../../names/dialects.js';
import { opensBrokerTree, isSafeLevel } from '../../names/safe-levels.js';
import { dialectOf } from '../../names/broker-name.js';
import { claimPathOf } from '../../names/placeholder-syntax.js';
import { claimProblem, singleValue } from '../../policy/placeholders.js';
import { detached } from '../../support/detached.js';
import { RuleEvaluationError } from '../evaluation-error.js';

const PLACEHOLDER = /\$\{([^}]*)\}/g;
const NAME = /^[A-Za-z_]\w*$/;
const BUILT_IN = ['topic', 'clientid', 'username'];
const MAX_TOPIC_BYTES = 65_535;

/** What each wildcard matched, by name. The value is undefined for a `#` that matched no level. */
type Captures = ReadonlyMap<string, string | undefined>;

export class TopicPattern {
  /** The pattern as an MQTT filter, without the wildcards' names. */
  readonly filter: string;
  /**
   * For each level, the name of its wildcard, or undefined if it has none. An unnamed wildcard is named by its index.
   */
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
      throw new Error(`in ${text}, + and # must start a level, and # must be in the last level`);
    // `*` is legal in MQTT, but it was surely meant as a wildcard, and a deny that used it would never match.
    if (written.some((level) => level.endsWith('*')))
      throw new Error('* is not a wildcard in a topic: + stands for one level, and # for all that follow');
    for (const [index, name] of this.names.entries()) {
      if (name === undefined || name === String(index)) continue;
      if (!NAME.test(name) || BUILT_IN.includes(name))
        throw new Error(`${name} cannot be the name of a wildcard`);
      if (this.names.indexOf(name) !== index) throw new Error(`${text} names ${name} twice`);
    }
  }

  /** The pattern written as a template that reproduces the topic it matched. */
  get template(): string {
    return this.levels
      .map((level, index) => (this.names[index] === undefined ? level : `\${${this.names[index]}}`))
      .join('/');
  }

  /**
   * The pattern as a broker with this dialect interprets it. Each wildcard keeps its name, but may move to another
   * level.
   */
  in(dialect: Dialect): this {
    if (dialect === STANDARD) return this;
    const levels = dialect.spell(this.filter, 'subscribe').split('/');
    const isWildcard = (level: string): boolean => level === '+' || level === '#';
    // The names of the wildcards, in order. A wildcard that only the dialect sees, such as RabbitMQ's `*`, has none.
    const wildcardNames = this.levels.flatMap((level, index) =>
      isWildcard(level)
        ? [this.names[index]]
        : dialect
            .spell(level, 'subscribe')
            .split('/')
            .filter(isWildcard)
            .map(() => undefined),
    );
    const names = levels.map((level) => (isWildcard(level) ? wildcardNames.shift() : undefined));
    return Object.assign(Object.create(this) as this, { levels, names, filter: levels.join('/') });
  }

  isMultiLevel(name: string): boolean {
    return this.levels[this.names.indexOf(name)] === '#';
  }

  /** Returns what each wildcard matched. The topic must match the pattern. */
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

function isAboutClient(name: string): boolean {
  return name === 'clientid' || name === 'username' || claimPathOf(name) !== undefined;
}

function safeLevel(client: Client, name: string): string {
  const value = singleValue(client, name);
  if (isSafeLevel(value, dialectOf(client))) return value;
  const path = claimPathOf(name);
  if (path !== undefined) throw new RuleEvaluationError(claimProblem(client, path, true));
  const what = name === 'clientid' ? 'client id' : 'user name';
  throw new RuleEvaluationError(`its ${what} is missing, or cannot be used as one level of a topic`);
}

export class TopicTemplate {
  /** Literal text at the even indexes, and placeholder names at the odd ones. */
  private readonly parts: readonly string[];

  constructor(readonly text: string) {
    this.parts = text.split(PLACEHOLDER);
  }

  get names(): string[] {
    return this.parts.filter((_, index) => index % 2 === 1);
  }

  /** Throws unless the template is a legal topic, and every one of the patterns defines each of its placeholders. */
  check(patterns: readonly TopicPattern[], allowsWildcards: boolean): this {
    const plain = this.text.replace(PLACEHOLDER, 'x');
    if (plain.includes('${')) throw new Error('a ${ has no }');
    if (!isValidFilter(plain) || (!allowsWildcards && /[+#]/.test(plain)) || /\p{Cc}/u.test(plain))
      throw new Error(`${this.text} is not a legal topic`);
    const isDefined = (name: string): boolean =>
      patterns.length > 0 && patterns.every(({ names }) => names.includes(name));
    // Catches `$name` and `{name}`, which are mistakes for `${name}`.
    const bare = Array.from(
      plain.matchAll(/\$(\w+)|\{(\w+)\}/g),
      ([, afterDollar, inBraces]) => afterDollar ?? inBraces ?? '',
    ).find((name) => BUILT_IN.includes(name) || isDefined(name));
    if (bare !== undefined) throw new Error(`write \${${bare}} for its value`);
    const unknown = this.names.find((name) => name !== 'topic' && !isAboutClient(name) && !isDefined(name));
    if (unknown !== undefined)
      throw new Error(`no topic of this rule defines ${unknown}; write +${unknown} or #${unknown} in each`);
    return this;
  }

  /** Builds the new topic. `topic` must match the pattern, if there is one. */
  fill(client: Client, topic: string, pattern: TopicPattern | undefined): string {
    const captures = pattern?.capture(topic);
    let filled = '';
    for (const [index, part] of this.parts.entries()) {
      const value = index % 2 === 0 ? part : this.valueOf(part, client, topic, captures);
      if (index % 2 === 1 && part !== 'topic' && opensBrokerTree(filled, value ?? '', dialectOf(client)))
        throw new RuleEvaluationError(`its ${part} would make the new topic start with $`);
      // A `#` that matched no level also removes the slash before it.
      filled = value === undefined ? filled.replace(/\/$/, '') : filled + value;
    }
    if (filled === '' || (filled.length * 3 > MAX_TOPIC_BYTES && Buffer.byteLength(filled) > MAX_TOPIC_BYTES))
      throw new RuleEvaluationError('the new topic is not legal');
    return detached(filled);
  }

  private valueOf(
    name: string,
    client: Client,
    topic: string,
    captures: Captures | undefined,
  ): string | undefined {
    if (isAboutClient(name)) return safeLevel(client, name);
    return name === 'topic' ? topic : captures?.get(name);
  }
}

/**
 * Reverses a rename: `from` matches the topics that it produces, and `to` rebuilds the original topic. Throws if the
 * rename cannot be reversed.
 */
export function reversed(
  pattern: TopicPattern,
  rename: TopicTemplate,
): { from: TopicPattern; to: TopicTemplate } {
  // A slash in the path of a claim does not separate levels.
  const levels = rename.text.replaceAll('${topic}', () => pattern.template).split(/(?<!\$\{[^}]*)\//);
  const names = pattern.names.filter((name) => name !== undefined);
  // Each wildcard gets an alias, because the index that names an unnamed wildcard is not a legal name in a pattern.
  const aliases = new Map(names.map((name, index) => [`\${${name}}`, { name, alias: `n${index}` }]));
  const isLost = ([placeholder, { name }]: [string, { name: string }]): boolean =>
    levels.filter((level) => level.includes(placeholder)).length !== 1 ||
    !levels.includes(placeholder) ||
    (pattern.isMultiLevel(name) && levels.at(-1) !== placeholder);
  if ([...aliases].some(isLost))
    throw new Error(
      "it cannot be reversed: the rename must use each of the topic's wildcards once, as a whole level, and a # last",
    );
  const from = levels.map((level) => {
    const { name, alias } = aliases.get(level) ?? {};
    if (name === undefined) return level.includes('${') ? '+' : level;
    return `${pattern.isMultiLevel(name) ? '#' : '+'}${alias ?? ''}`;
  });
  const to = pattern.template.replace(
    PLACEHOLDER,
    (placeholder) => `\${${aliases.get(placeholder)?.alias ?? ''}}`,
  );
  return { from: new TopicPattern(from.join('/')), to: new TopicTemplate(to) };
}
