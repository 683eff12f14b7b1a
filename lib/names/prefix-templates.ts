// Validates the templates of TOPIC_PREFIX and CLIENT_ID_PREFIX. Each function returns its template, or throws.

import { TOPIC_PLACEHOLDER } from './placeholder-syntax.js';

function expect(isTrue: boolean, what: string): void {
  if (!isTrue) throw new Error(`expected ${what}`);
}

export function checkedTopicPrefix(template: string): string {
  const plain = template.replace(TOPIC_PLACEHOLDER, '%u');
  // `${username}` is not a placeholder here. As plain text, it would give every tenant the same prefix.
  expect(!/%(?!u)|[{}]/.test(plain), 'no placeholders but %u, %c and ${claims.PATH}');
  expect(plain.endsWith('/'), 'a prefix that ends in /, or one tenant could be the start of another');
  expect(!/[+#\0]/.test(plain), 'a prefix without + or #');
  expect(!/%u[^/]*%u/.test(plain), 'at most one placeholder in a level, or two clients could get one prefix');
  return template;
}

export function checkedClientIdPrefix(template: string): string {
  const plain = template.replace(TOPIC_PLACEHOLDER, (written) => (written === '%c' ? written : '%u'));
  expect(!/[%{}]/.test(plain.replace('%u', '')), 'no placeholder but one %u or ${claims.PATH}');
  expect(!/%u(?![!-/:-@[-`|~])/.test(plain), 'a separator after the placeholder, such as : or -');
  return template;
}
