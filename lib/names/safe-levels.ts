// Decides whether text that a device chose, such as its user name or client id, can safely be put into a topic.

import { maskTokens } from '../api.js';
import type { Dialect } from './dialects.js';

/**
 * No separator, wildcard or control character. U+FFFD is excluded because all invalid text decodes to it, so different
 * names would collide.
 */
const PLAIN = /^[^/+#\p{Cc}\p{Cs}\p{NChar}\uFFFD]+$/u;

/** Whether the broker reads the text unchanged and as one level. A JWT is refused too, because topics are logged. */
export function isSafeLevel(text: string | undefined, dialect: Dialect): text is string {
  return (
    text !== undefined &&
    PLAIN.test(text) &&
    !dialect.altered?.test(text) &&
    dialect.spell(text, 'subscribe') === text &&
    dialect.fault?.(text, 'subscribe') === undefined &&
    maskTokens(text) === text
  );
}

/**
 * Whether putting a device's text after `before` would lead into one of the broker's own topic trees, such as `$SYS`.
 */
export function opensBrokerTree(before: string, text: string, { brokerTree }: Dialect): boolean {
  const start = before + text;
  return (
    (before.length < 2 && start.startsWith('$')) ||
    (start.split('/', 1)[0] === brokerTree && !before.includes('/'))
  );
}
