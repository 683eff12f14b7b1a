import type { Client, Handler } from '../api.js';

/** Puts right what a reload has outdated for one client. */
type Review = () => void;

/**
 * A broker goes on acting on what a check once allowed, such as a will or a subscription. So the connected clients
 * that have any are reviewed whenever the check's file has changed.
 */
export class Reviews {
  private readonly connected = new Map<Client, Review>();
  private readonly connecting = new WeakMap<Client, { review: Review; reloads: number }>();
  private readonly gone = new WeakSet<Client>();
  private reloads = 0;

  readonly observers: Handler = {
    connect: (client) => {
      const noted = this.connecting.get(client);
      if (!noted) return;
      this.connecting.delete(client);
      this.add(client, noted.review);
      // The file may have changed while the broker was being dialled.
      if (noted.reloads !== this.reloads) noted.review();
    },
    disconnect: (client) => {
      this.connected.delete(client);
      this.gone.add(client);
    },
  };

  /** For a client whose CONNECT is with the gates. */
  addOnceConnected(client: Client, review: Review): void {
    if (!this.connecting.has(client)) this.connecting.set(client, { review, reloads: this.reloads });
  }

  add(client: Client, review: Review): void {
    // A gate may run on after its client has left.
    if (!this.gone.has(client)) this.connected.set(client, review);
  }

  reviewAll(): void {
    this.reloads++;
    for (const review of this.connected.values()) review();
  }
}
