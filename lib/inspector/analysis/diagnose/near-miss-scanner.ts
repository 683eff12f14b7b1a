import { topicMatches } from '../../../api.js';
import type { BrokerModel } from '../model/broker-model.js';
import type { Filter } from '../model/session.js';
import type { Topic } from '../model/topics.js';
import type { Connection } from '../../store/connection.js';
import type { Connections } from '../../store/connections.js';
import { withoutPrefix } from '../wording.js';
import type { Diagnoses } from './diagnoses.js';
import { mayNearlyMatch, nearMiss, type NormalizedName, normalizeName } from './near-miss.js';

/** A topic is ignored for this long after its first publish, since the delivery may still be in transit. */
const GRACE_MS = 1000;
const MAX_TOPICS = 200;
/**
 * The work budget of one scan. It counts steps rather than time, so that a capture gives the same result on
 * every machine. Most steps take a few nanoseconds.
 */
const STEPS_PER_SCAN = 60_000;
const STEP_COSTS = { normalized: 40, nearMiss: 200 };

interface Candidate {
  readonly topic: Topic;
  readonly normalized: NormalizedName;
}

/**
 * Looks for subscriptions that have received nothing while a topic that almost matches them is being
 * published.
 */
export class NearMissScanner {
  private round: Generator<number> | undefined;
  /** When each filter was last reported. It is reported again only after a newer message. */
  private readonly reported = new WeakMap<Filter, number>();

  constructor(
    private readonly diagnoses: Diagnoses,
    private readonly connections: Connections,
    private readonly model: BrokerModel,
  ) {}

  /**
   * Continues the current round over all subscriptions until the budget is spent. A large fleet takes many
   * calls.
   */
  scan(now: number): void {
    this.round ??= this.compareAll(now);
    for (let spent = 0; spent < STEPS_PER_SCAN;) {
      const next = this.round.next();
      if (next.done) {
        this.round = undefined;
        return;
      }
      spent += next.value;
    }
  }

  private *compareAll(now: number): Generator<number> {
    let candidates: Candidate[] | undefined;
    for (const connection of this.connections.allOpen()) {
      for (const filter of connection.closed ? [] : connection.session.filters) {
        if (filter.hasHadMessage) continue;
        candidates ??= this.candidates(now);
        yield this.compare(connection, filter, candidates, now);
      }
    }
  }

  /** The topics to compare with. Those that have never been delivered come first. */
  private candidates(now: number): Candidate[] {
    return this.model.topics
      .all()
      .filter(({ published }) => published.count > 0 && now - published.first >= GRACE_MS)
      .sort((a, b) => Math.sign(a.delivered.count) - Math.sign(b.delivered.count))
      .slice(0, MAX_TOPICS)
      .map((topic) => ({ topic, normalized: normalizeName(topic.name) }));
  }

  /** Reports the first candidate that the filter almost matches. Returns the number of steps spent. */
  private compare(
    connection: Connection,
    filter: Filter,
    candidates: readonly Candidate[],
    now: number,
  ): number {
    const { origin, session, sender } = connection;
    const wanted = normalizeName(filter.topic);
    const after = this.reported.get(filter) ?? filter.since.time;
    let steps = STEP_COSTS.normalized + candidates.length + filter.topic.length;
    for (const { topic, normalized } of candidates) {
      const { name, delivered, lastPublished } = topic;
      if ((lastPublished?.time ?? 0) <= after || !mayNearlyMatch(wanted, normalized)) continue;
      steps += STEP_COSTS.nearMiss;
      const prefix = this.model.prefixLearner.prefixOf(sender);
      if (!name.startsWith(prefix) || topicMatches(filter.topic, name)) continue;
      const clientFilter = withoutPrefix(prefix, filter.topic);
      const clientTopic = withoutPrefix(prefix, name);
      const mistake = nearMiss(clientFilter, clientTopic, delivered.count > 0);
      if (mistake === undefined || session.covers(name)) continue;
      this.reported.set(filter, now);
      const message = `Its subscription to "${clientFilter}" has received nothing, while "${clientTopic}" is published: ${mistake}.`;
      this.diagnoses.report('filter-near-miss', origin, message, { topic: name });
      break;
    }
    return steps;
  }
}
