import { LRUCache } from 'lru-cache';
import type { Client, CloseReason, Peer } from '../../api.js';
import type { Rejection } from '../schema.js';
import { closedNow, Connection } from './connection.js';

const MAX_CLOSED = 1000;
const MAX_CLOSED_WEIGHT = 2 * 1024 * 1024;
const MAX_REJECTIONS = 100;

/** The open connections, and the last ones to close. */
export class Connections {
  readonly rejections: Rejection[] = [];
  private readonly open = new Map<number, { client: Client; connection: Connection }>();
  private readonly closed = new LRUCache<number, Connection>({
    max: MAX_CLOSED,
    maxSize: MAX_CLOSED_WEIGHT,
    sizeCalculation: ({ weight }): number => weight + 1,
  });

  get openCount(): number {
    return this.open.size;
  }

  /** Starts a record if there is none: a client's first event may be any, even its last. */
  of(client: Client): Connection {
    const known = this.findOpen(client.connection) ?? this.closed.peek(client.connection);
    if (known) return known;
    const connection = new Connection(client);
    this.open.set(client.connection, { client, connection });
    return connection;
  }

  findOpen(number: number): Connection | undefined {
    return this.open.get(number)?.connection;
  }

  /** The open ones, oldest first, and then the closed ones, newest first. */
  all(): Connection[] {
    return [...Array.from(this.open.values(), ({ connection }) => connection), ...this.closed.values()];
  }

  noteClose(client: Client, reason: CloseReason): Connection {
    const connection = this.of(client);
    connection.closed = closedNow(reason);
    connection.identify(client);
    this.open.delete(client.connection);
    this.closed.set(client.connection, connection);
    return connection;
  }

  noteRejection({ address, port, transport }: Peer, reason: CloseReason): void {
    // Probes connect and say nothing, and would push out the ones worth seeing.
    if (reason.code === 'client-closed') return;
    this.rejections.unshift({ address, port, transport, closed: closedNow(reason) });
    this.rejections.splice(MAX_REJECTIONS);
  }

  /** False if no such connection is open. */
  disconnect(number: number): boolean {
    const client = this.open.get(number)?.client;
    client?.close('disconnected from the inspector');
    return client !== undefined;
  }
}
