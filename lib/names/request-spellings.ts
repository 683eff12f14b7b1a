import { topicMatches } from '../api.js';

/**
 * Decodes percent-escapes, since a rule may be written like a URL. `%23` and `%2B` stay encoded, as they do in a
 * request's topic.
 */
function decoded(text: string): string {
  return text.replace(/(?:%(?!2[3b])[\da-f]{2})+/gi, (run) =>
    Buffer.from(run.replaceAll('%', ''), 'hex').toString(),
  );
}

function normalised(text: string): string {
  return decoded(text).toUpperCase().toLowerCase().replace(/\/$/, '');
}

/**
 * Whether a web framework could route the request, given as its `$http` topic, to a path that the filter matches.
 * Common ones ignore letter case and a final slash, answer HEAD with the GET route, and treat `.json` or `.xml` as a
 * format.
 */
export function matchesAnySpelling(filter: string, topic: string): boolean {
  const rule = normalised(filter);
  const request = normalised(topic);
  return [request, request.replace(/^\$http\/head\b/, '$http/get')]
    .flatMap((spelling) => [spelling, spelling.replace(/\.(?:json|xml)$/, '')])
    .some((spelling) => topicMatches(rule, spelling));
}
