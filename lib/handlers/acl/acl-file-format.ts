import { basename } from 'node:path';
import { isValidFilter } from '../../api.js';
import { accentWarnings } from '../../support/text-file.js';
import type { Decision } from './source.js';

const ACCESSES = ['read', 'write', 'readwrite', 'deny'] as const;

export interface FileRule extends Decision {
  readonly access: (typeof ACCESSES)[number];
  readonly filter: string;
}

export interface AclRules {
  /** The `topic` lines of each user; those above the first `user` are under undefined. */
  readonly users: ReadonlyMap<string | undefined, readonly FileRule[]>;
  readonly patterns: readonly FileRule[];
  /** Lines that Mosquitto takes as they stand, and so do we, but that probably do not mean what they say. */
  readonly warnings: readonly string[];
}

const MAX_WARNINGS = 10;
const OWN_LINE = 'a comment needs a line of its own';

function splitWord(text: string): [word: string, rest: string] {
  const [word = ''] = text.split(/\s/, 1);
  return [word, text.slice(word.length).trimStart()];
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

/** Reads Mosquitto's ACL file. Errors name the line. */
export function parseAclFile(text: string, path: string): AclRules {
  const name = basename(path);
  const patterns: FileRule[] = [];
  let block: FileRule[] = [];
  const users = new Map<string | undefined, FileRule[]>([[undefined, block]]);

  const parseLine = (line: string, number: number): void => {
    const [keyword, rest] = splitWord(line);
    switch (keyword.toLowerCase()) {
      case 'user':
        if (rest === '') throw new Error('expected a user name');
        // Taken as part of the name, a comment would leave the real user without these denies.
        if (/\s#(?!\d)/.test(rest)) throw new Error(OWN_LINE);
        users.set(rest, (block = users.get(rest) ?? []));
        break;
      case 'topic':
        block.push(parseRule(rest, `${name}:${number}`));
        break;
      case 'pattern':
        patterns.push(parseRule(rest, `${name}:${number}`));
        break;
      default:
        // Not quoted, since this may be the password file, given by mistake.
        throw new Error('expected a line that starts with user, topic, pattern or #');
    }
  };

  for (const [index, untrimmed] of text.split('\n').entries()) {
    const line = untrimmed.trim();
    try {
      if (line !== '' && !line.startsWith('#')) parseLine(line, index + 1);
    } catch (error) {
      throw new Error(`${path}:${index + 1}: ${(error as Error).message}`, { cause: error });
    }
  }
  const textual = [
    ...[...users.values()].flat().filter(({ filter }) => /%[uc]|\$\{/.test(filter)),
    ...patterns.filter(({ filter }) => filter.includes('${')),
  ];
  const advice = 'this placeholder is taken as text; only pattern lines have any, and those are %u and %c';
  return {
    users,
    patterns,
    warnings: [
      ...textual.slice(0, MAX_WARNINGS).map(({ rule }) => `${rule}: ${advice}`),
      ...accentWarnings(text, name),
    ],
  };
}
