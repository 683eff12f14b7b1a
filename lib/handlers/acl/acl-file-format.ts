import { basename } from 'node:path';
import { isValidFilter } from '../../api.js';
import type { Decision } from '../../policy/acl.js';
import type { Lines } from '../../support/lines.js';
import type { Steps } from '../../support/steps.js';
import { accentWarning, decodeLines } from '../../support/text-file.js';

const ACCESSES = ['read', 'write', 'readwrite', 'deny'] as const;

export interface FileRule extends Decision {
  readonly access: (typeof ACCESSES)[number];
  readonly filter: string;
}

export interface AclRules {
  /** The `topic` lines of each user; those above the first `user` are under undefined. */
  readonly users: UserRules;
  readonly patterns: readonly FileRule[];
  /** About lines that are valid, here as in Mosquitto, but probably do not do what their author meant. */
  readonly warnings: readonly string[];
}

const MAX_WARNINGS = 10;
const OWN_LINE = 'a comment needs a line of its own';

function splitWord(text: string): [word: string, rest: string] {
  const end = text.search(/\s/);
  return end === -1 ? [text, ''] : [text.slice(0, end), text.slice(end).trimStart()];
}

function splitLine(line: string): [keyword: string, rest: string] {
  const [keyword, rest] = splitWord(line.trim());
  return [keyword.toLowerCase(), rest];
}

function parseRule(text: string, rule: string): FileRule {
  const [word, rest] = splitWord(text);
  const named = ACCESSES.find((access) => access === word.toLowerCase());
  // Mosquitto would grant a topic called "read" here, which nobody means.
  if (rest === '' && (named || word === '')) throw new Error('expected a topic filter');
  if (rest !== '' && !named) {
    throw new Error(
      rest.startsWith('#') && rest !== '#'
        ? OWN_LINE
        : `expected read, write, readwrite or deny, not "${word}"`,
    );
  }
  const filter = named ? rest : word;
  if (!isValidFilter(filter)) {
    throw new Error(
      /\s#/.test(filter) ? OWN_LINE : `in "${filter}", + and # must be whole levels, and # the last`,
    );
  }
  return { access: named ?? 'readwrite', filter, allow: named !== 'deny', rule };
}

/**
 * Each user's `topic` lines. Only the line numbers of a user's sections are kept at first. Its rules are built when
 * they are first asked for, so users who are not connected take little memory.
 */
class UserRules {
  /** The line of each `user` line. The section for anonymous clients follows line 0. */
  private readonly sections = new Map<string | undefined, number | number[]>([[undefined, 0]]);
  private readonly built = new Map<string | undefined, readonly FileRule[]>();

  constructor(
    private readonly lines: Lines,
    private readonly fileName: string,
  ) {}

  addSection(user: string, number: number): void {
    const earlier = this.sections.get(user);
    if (Array.isArray(earlier)) earlier.push(number);
    else this.sections.set(user, earlier === undefined ? number : [earlier, number]);
  }

  /** Returns the same array each time. */
  get(user: string | undefined): readonly FileRule[] | undefined {
    const sections = this.sections.get(user);
    if (sections === undefined) return undefined;
    let rules = this.built.get(user);
    if (!rules) {
      rules = [sections].flat().flatMap((number) => this.rulesAfter(number));
      this.built.set(user, rules);
    }
    return rules;
  }

  private rulesAfter(userLine: number): FileRule[] {
    const rules: FileRule[] = [];
    for (let number = userLine + 1; number <= this.lines.count; number++) {
      const [keyword, rest] = splitLine(this.lines.at(number));
      if (keyword === 'user') break;
      if (keyword === 'topic') rules.push(parseRule(rest, `${this.fileName}:${number}`));
    }
    return rules;
  }
}

/** Reads Mosquitto's ACL file, and checks every line. Errors name the line. */
export function* parseAclFile(bytes: Buffer, path: string): Steps<AclRules> {
  const name = basename(path);
  const lines = yield* decodeLines(bytes, path);
  const users = new UserRules(lines, name);
  const patterns: FileRule[] = [];
  /** The first `topic` lines that seem to hold a placeholder. */
  const withPlaceholder: FileRule[] = [];
  let accent: string | undefined;

  const parseLine = (line: string, number: number): void => {
    const [keyword, rest] = splitLine(line);
    if (keyword === '' || keyword.startsWith('#')) return;
    switch (keyword) {
      case 'user':
        if (rest === '') throw new Error('expected a user name');
        // If a trailing comment became part of the user name, the denies below would not apply to the real user.
        if (/\s#(?!\d)/.test(rest)) throw new Error(OWN_LINE);
        users.addSection(rest, number);
        break;
      case 'topic': {
        const rule = parseRule(rest, `${name}:${number}`);
        if (withPlaceholder.length < MAX_WARNINGS && /%[uc]|\$\{/.test(rule.filter))
          withPlaceholder.push(rule);
        break;
      }
      case 'pattern':
        patterns.push(parseRule(rest, `${name}:${number}`));
        break;
      default:
        // The line is not quoted, in case this is the password file, given by mistake.
        throw new Error('expected a line that starts with user, topic, pattern or #');
    }
  };

  yield* lines.forEach((line, number) => {
    try {
      parseLine(line, number);
    } catch (error) {
      throw new Error(`${path}:${number}: ${(error as Error).message}`, { cause: error });
    }
    accent ??= accentWarning(line, name, number);
  });
  const advice = 'this placeholder is taken as text; only pattern lines have any, and those are %u and %c';
  const warnings = [...withPlaceholder, ...patterns.filter(({ filter }) => filter.includes('${'))]
    .slice(0, MAX_WARNINGS)
    .map(({ rule }) => `${rule}: ${advice}`);
  return { users, patterns, warnings: accent === undefined ? warnings : [...warnings, accent] };
}
