import type { Overview } from '../schema.js';
import type { Clock } from '../../support/clock.js';
import { isoTime } from '../../support/times.js';

const MAX_BROKERS = 100;
/** A client's failure outweighs a check for this long, since a check speaks no MQTT. */
const FAILURE_STANDS = 5000;

export interface BrokerProbe {
  readonly name: string;
  /** Resolves to why the broker cannot be reached, or to undefined if it can. */
  fault(): Promise<string | undefined>;
}

/** Which brokers are unreachable, by what clients have met and, where no client is connected, by asking. */
export class Brokers {
  private readonly down = new Map<string, { since: number; last: number; cause: string }>();
  private readonly clients = new Map<string, number>();

  constructor(
    private readonly now: Clock,
    private readonly probes: readonly BrokerProbe[],
  ) {}

  failed(target: string, cause: string): void {
    const last = this.now();
    if (this.down.size < MAX_BROKERS || this.down.has(target))
      this.down.set(target, { since: this.down.get(target)?.since ?? last, last, cause });
  }

  answered(target: string): void {
    this.down.delete(target);
  }

  countClient(target: string, step: 1 | -1): void {
    if (this.probes.some(({ name }) => name === target))
      this.clients.set(target, (this.clients.get(target) ?? 0) + step);
  }

  /** Call when someone looks. */
  async check(): Promise<void> {
    const ask = async (probe: BrokerProbe): Promise<void> => {
      const { name } = probe;
      if (this.clients.get(name) && !this.down.has(name)) return;
      const fault = await probe.fault();
      if (fault !== undefined) this.failed(name, fault);
      else if (this.now() - (this.down.get(name)?.last ?? 0) > FAILURE_STANDS) this.answered(name);
    };
    await Promise.all(this.probes.map(ask));
  }

  unreachable(): Overview['unreachable'] {
    return Array.from(this.down, ([target, { since, cause }]) => ({ target, since: isoTime(since), cause }));
  }
}
