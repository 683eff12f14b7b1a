// Whether a device's own text, such as its name or its id, may stand in a topic.

import { maskTokens } from '../api.js';
import type { Dialect } from './dialects.js';

/** U+FFFD is what all broken text turns into, so many names would share it. */
const PLAIN = /^[^/+#\p{Cc}\p{Cs}\p{NChar}\uFFFD]+$/u;

/** Whether the broker reads the text as itself, within one level. A token is no such text, since topics are logged. */
export function isLevel(text: string | undefined, dialect: Dialect): text is string {
  return (
    text !== undefined &&
    PLAIN.test(text) &&
    !dialect.altered?.test(text) &&
    dialect.spell(text, 'subscribe') === text &&
    dialect.fault?.(text, 'subscribe') === undefined &&
    maskTokens(text) === text
  );
}

/** Whether a device's text, put after `before`, would choose one of the broker's own trees, such as `$SYS`. */
export function choosesTree(before: string, text: string, { ownTree }: Dialect): boolean {
  const start = before + text;
  return (
    (before.length < 2 && start.startsWith('$')) ||
    (start.split('/', 1)[0] === ownTree && !before.includes('/'))
  );
}

/** The template with each placeholder filled, or undefined if a value could reach beyond its own level. */
export function fillLevels(
  template: string,
  placeholder: RegExp,
  valueOf: (placeholder: string) => string | undefined,
  dialect: Dialect,
): string | undefined {
  for (const { 0: name, index } of template.matchAll(placeholder)) {
    const value = valueOf(name);
    if (!isLevel(value, dialect) || choosesTree(template.slice(0, index), value, dialect)) return undefined;
  }
  return template.replace(placeholder, (name) => valueOf(name) ?? '');
}
