import { topicMatches } from '../api.js';

/** A rule may be written as a URL is. Wildcards stay encoded, as they do in a request's topic. */
function decoded(text: string): string {
  return text.replace(/(?:%(?!2[3b])[\da-f]{2})+/gi, (run) =>
    Buffer.from(run.replaceAll('%', ''), 'hex').toString(),
  );
}

function folded(text: string): string {
  return decoded(text).toUpperCase().toLowerCase().replace(/\/$/, '');
}

/**
 * Whether common routers could take a request, given as its `$http` topic, for one that the filter matches. They
 * overlook letter case and a final slash, answer HEAD with their GET route, and take `.json` for a choice of format.
 */
export function namesRequest(filter: string, topic: string): boolean {
  const [rule, request] = [folded(filter), folded(topic)];
  return [request, request.replace(/^\$http\/head\b/, '$http/get')]
    .flatMap((one) => [one, one.replace(/\.(?:json|xml)$/, '')])
    .some((spelling) => topicMatches(rule, spelling));
}
