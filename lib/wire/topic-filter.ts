import { detached } from '../support/detached.js';

const HASH = 0x23;
const DOLLAR = 0x24;
const PLUS = 0x2b;
const SLASH = 0x2f;

/**
 * Matches a wildcard that is not a whole level, or a `#` that is not last. A regular expression avoids splitting
 * the filters into levels, of which one packet can hold millions.
 */
const MISPLACED_WILDCARD = /(?<=[^/])[+#]|\+[^/]|#./s;

export function isValidFilter(filter: string): boolean {
  return filter !== '' && !MISPLACED_WILDCARD.test(filter);
}

/**
 * Whether `filter` matches `topic`. A wildcard in the first level does not match a `$` topic (MQTT-4.7.2-1).
 * `topic` may also be a filter. The result is then whether `filter` matches every topic that it matches.
 */
export function topicMatches(filter: string, topic: string): boolean {
  if (topic.charCodeAt(0) === DOLLAR && filter.charCodeAt(0) !== DOLLAR) return false;
  let at = 0;
  for (let index = 0; index < filter.length; index++) {
    const wanted = filter.charCodeAt(index);
    if (wanted === HASH) return true;
    if (wanted === PLUS) {
      if (at === topic.length - 1 && topic.charCodeAt(at) === HASH) return false;
      while (at < topic.length && topic.charCodeAt(at) !== SLASH) at++;
    } else if (at === topic.length) {
      // `a/#` matches `a` too.
      return index === filter.length - 2 && filter.endsWith('/#');
    } else if (topic.charCodeAt(at++) !== wanted) {
      return false;
    }
  }
  return at === topic.length;
}

export interface SplitFilter {
  /** The shared-subscription prefix, such as `$share/group/`, or an empty string. */
  readonly prefix: string;
  readonly share: string | undefined;
  readonly topic: string;
}

/** MQTT forbids an empty group name, but Mosquitto accepts one. */
const SHARE_PREFIX = /^(?:\$local\/)?(?:\$share\/([^/]*)|(\$queue))\/|^(\$local)\//;

export function splitShare(filter: string): SplitFilter {
  const match = SHARE_PREFIX.exec(filter);
  if (!match) return { prefix: '', share: undefined, topic: filter };
  const [prefix, group, queue, local = ''] = match;
  return { prefix, share: detached(group ?? queue ?? local), topic: detached(filter.slice(prefix.length)) };
}

/** Undoes `splitShare`. */
export function joinShare({ topic, share }: { topic: string; share?: string | undefined }): string {
  if (share === undefined) return topic;
  return share === '$queue' || share === '$local' ? `${share}/${topic}` : `$share/${share}/${topic}`;
}
