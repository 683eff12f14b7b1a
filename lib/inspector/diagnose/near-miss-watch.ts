import type { Connections } from '../record/connections.js';
import { Pace } from '../record/pace.js';
import type { Topics } from '../record/topics.js';
import type { Diagnoses } from './diagnoses.js';
import { nearMiss, plainSlip } from './near-miss.js';

/** A delivery may be on its way for this long. */
const GRACE = 1000;
const MAX_TOPICS = 200;

/** Looks for a subscription that has had nothing, while a topic that nearly matches is published. */
export class NearMissWatch {
  private round: Generator<undefined> | undefined;
  /** The last message that each was reported for, so that a count is of messages. */
  private readonly reported = new WeakMap<object, number>();

  constructor(
    private readonly diagnoses: Diagnoses,
    private readonly connections: Connections,
    private readonly topics: Topics,
  ) {}

  /** Works for one slice. With a large fleet, a round takes many. */
  look(now: number): void {
    const pace = new Pace();
    this.round ??= this.compare(now);
    while (!this.round.next().done) if (pace.isDue) return;
    this.round = undefined;
  }

  private *compare(now: number): Generator<undefined> {
    // Those that reach nobody come first.
    const topics = this.topics
      .all()
      .filter(({ published }) => published.count > 0 && now - published.first >= GRACE)
      .sort((one, other) => Math.sign(one.delivered.count) - Math.sign(other.delivered.count))
      .slice(0, MAX_TOPICS);
    if (topics.length === 0) return;
    for (const { origin, subscriptions, closed } of this.connections.all()) {
      for (const subscription of closed ? [] : subscriptions.granted) {
        const { topic: filter, since, hasHadMessage } = subscription;
        if (hasHadMessage) continue;
        const after = this.reported.get(subscription) ?? since;
        for (const { name, delivered, lastTime = 0 } of topics) {
          const compare = delivered.count === 0 ? nearMiss : plainSlip;
          const slip = lastTime > after ? compare(filter, name) : undefined;
          if (slip === undefined || subscriptions.covers(name)) continue;
          this.reported.set(subscription, now);
          this.diagnoses.report(
            'filter-near-miss',
            origin,
            `Its subscription to "${filter}" has had nothing, while "${name}" is published: ${slip}.`,
            name,
          );
          break;
        }
        yield;
      }
    }
  }
}
