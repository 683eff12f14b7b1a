import type { Client, Handler } from '../../api.js';
import type { Enforcement } from '../audit.js';
import type { Decision } from './source.js';

type Review = () => Decision | Promise<Decision>;

/** The wills that an ACL has allowed. The broker holds them, so one that is no longer allowed must be taken back. */
export class LiveWills {
  private readonly connected = new Map<Client, Review>();
  private readonly noted = new WeakMap<Client, { review: Review; reloads: number }>();
  private reloads = 0;

  constructor(private readonly enforcement: Enforcement) {}

  readonly observers: Handler = {
    connect: (client) => {
      const noted = this.noted.get(client);
      if (!noted) return;
      this.noted.delete(client);
      this.connected.set(client, noted.review);
      // The file may have changed while the broker was being dialled.
      if (noted.reloads !== this.reloads) void this.review(client, noted.review);
    },
    denial: (client, { action }) => {
      if (action === 'will') this.noted.delete(client);
    },
    disconnect: (client) => void this.connected.delete(client),
  };

  /** `review` judges the will, now and after each reload. */
  async decide(client: Client, review: Review): Promise<Decision> {
    const { reloads } = this;
    const decision = await review();
    if (decision.allow) this.noted.set(client, { review, reloads });
    return decision;
  }

  reviewAll(): void {
    this.reloads++;
    for (const [client, review] of this.connected) void this.review(client, review);
  }

  private async review(client: Client, review: Review): Promise<void> {
    try {
      const answer = review();
      // At once where it can be: the same reload may be about to end the client's login, and so fire its will.
      const { allow, rule } = answer instanceof Promise ? await answer : answer;
      const reason = `its will is no longer allowed (${rule})`;
      if (!allow && this.enforcement.upholds(client, 'will', undefined, reason)) client.withdrawWill(reason);
    } catch {
      // A back end that cannot answer has denied nothing.
    }
  }
}
