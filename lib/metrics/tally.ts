import type { Handler } from '../api.js';
import { DurationHistogram } from './duration-histogram.js';
import { PairCounter } from './pair-counter.js';

/** What the observers have reported so far, in plain numbers. */
export class Tally {
  accepted = 0;
  readonly closes = new PairCounter('reason', 'by');
  readonly rejections = new PairCounter('reason', 'by');
  readonly denials = new PairCounter('action', 'handler');
  readonly hookFailures = new PairCounter('hook', 'handler');
  readonly brokerConnects = new DurationHistogram();
  readonly gateWaits = new Map<string, DurationHistogram>();

  /** It has no `packet` or `publish` observer, since those make every packet cost more. */
  readonly handler: Handler = {
    name: 'metrics',
    connect: () => {
      this.accepted++;
    },
    disconnect: (_client, { code, by }) => {
      this.closes.add(code, by);
    },
    rejection: (_peer, { code, by }) => {
      this.rejections.add(code, by);
    },
    denial: (_client, { action, handler }) => {
      this.denials.add(action, handler);
    },
    hookFailure: (_source, { hook, handler = '' }) => {
      this.hookFailures.add(hook, handler);
    },
    latency: (_source, stage, milliseconds) => {
      (stage === 'broker' ? this.brokerConnects : this.waitsFor(stage)).observe(milliseconds);
    },
  };

  constructor() {
    // A series that first appears with a value has no rate(), and an alert would miss the first shortage.
    this.closes.add('memory-pressure', 'proxy', 0);
    this.rejections.add('memory-pressure', 'proxy', 0);
  }

  private waitsFor(gate: string): DurationHistogram {
    let waits = this.gateWaits.get(gate);
    if (!waits) this.gateWaits.set(gate, (waits = new DurationHistogram()));
    return waits;
  }
}
