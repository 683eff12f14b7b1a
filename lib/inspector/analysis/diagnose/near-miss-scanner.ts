import { topicMatches } from '../../../api.js';
import type { BrokerModel } from '../model/broker-model.js';
import type { Filter } from '../model/session.js';
import type { Topic } from '../model/topics.js';
import type { Connection } from '../../store/connection.js';
import type { Connections } from '../../store/connections.js';
import { inside } from '../wording.js';
import type { Diagnoses } from './diagnoses.js';
import { mayNearlyMatch, nearMiss, type Outline, outlineOf } from './near-miss.js';

/** A delivery may be on its way for this long. */
const GRACE = 1000;
const MAX_TOPICS = 200;
/** In each look. A count, so that a capture reads the same on any machine. Most take a few nanoseconds. */
const STEPS = 60_000;
const STEPS_FOR = { outline: 40, nearMiss: 200 };

interface Candidate {
  readonly topic: Topic;
  readonly outline: Outline;
}

/** Looks for a subscription that has had nothing, while a topic that nearly matches is published. */
export class NearMissWatch {
  private round: Generator<number> | undefined;
  /** The last message that each was reported for, so that a count is of messages. */
  private readonly reported = new WeakMap<Filter, number>();

  constructor(
    private readonly diagnoses: Diagnoses,
    private readonly connections: Connections,
    private readonly model: BrokerModel,
  ) {}

  /** With a large fleet, a round takes many. */
  look(now: number): void {
    this.round ??= this.compareAll(now);
    for (let spent = 0; spent < STEPS;) {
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

  /** Those that reach nobody come first. */
  private candidates(now: number): Candidate[] {
    return this.model.topics
      .all()
      .filter(({ published }) => published.count > 0 && now - published.first >= GRACE)
      .sort((one, other) => Math.sign(one.delivered.count) - Math.sign(other.delivered.count))
      .slice(0, MAX_TOPICS)
      .map((topic) => ({ topic, outline: outlineOf(topic.name) }));
  }

  /** Returns the steps that it took. */
  private compare(
    connection: Connection,
    filter: Filter,
    candidates: readonly Candidate[],
    now: number,
  ): number {
    const { origin, session, sender } = connection;
    const wanted = outlineOf(filter.topic);
    const after = this.reported.get(filter) ?? filter.since.time;
    let steps = STEPS_FOR.outline + candidates.length + filter.topic.length;
    for (const { topic, outline } of candidates) {
      const { name, delivered, sent } = topic;
      if ((sent?.time ?? 0) <= after || !mayNearlyMatch(wanted, outline)) continue;
      steps += STEPS_FOR.nearMiss;
      const prefix = this.model.tenancy.prefixOf(sender);
      if (!name.startsWith(prefix) || topicMatches(filter.topic, name)) continue;
      const [own, real] = [inside(prefix, filter.topic), inside(prefix, name)];
      const slip = nearMiss(own, real, delivered.count > 0);
      if (slip === undefined || session.covers(name)) continue;
      this.reported.set(filter, now);
      const message = `Its subscription to "${own}" has had nothing, while "${real}" is published: ${slip}.`;
      this.diagnoses.report('filter-near-miss', origin, message, { topic: name });
      break;
    }
    return steps;
  }
}
