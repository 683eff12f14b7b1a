import type { Client } from '../../api.js';
import { Reason } from '../../packets/names.js';
import type { Enforcement } from '../../policy/enforcement.js';

/** Timers overflow at 24.8 days, and the wall clock may be set meanwhile. */
const LONGEST_SLEEP = 3_600_000;

/** Disconnects each client at the time when its login expires. */
export class LoginExpiry {
  private readonly timers = new Map<Client, NodeJS.Timeout>();

  constructor(private readonly enforcement: Enforcement) {}

  /** `time` is in Unix milliseconds. */
  schedule(client: Client, time: number): void {
    const left = time - Date.now();
    if (left <= 0) {
      this.enforcement.evict(client, 'its login has expired', Reason.maximumConnectTime);
      return;
    }
    this.timers.set(
      client,
      setTimeout(this.schedule.bind(this, client, time), Math.min(left, LONGEST_SLEEP)).unref(),
    );
  }

  cancel(client: Client): void {
    clearTimeout(this.timers.get(client));
    this.timers.delete(client);
  }
}
