import { LRUCache } from 'lru-cache';
import type { Client, CloseReason, Peer } from '../../api.js';
import type { Clock } from '../../support/clock.js';
import { isoTime } from '../../support/times.js';
import type { ConnectionEvent, Rejection } from '../schema.js';
import { ClientTotals } from './client-totals.js';
import { Connection } from './connection.js';

const MAX_CLOSED = 1000;
const MAX_CLOSED_WEIGHT = 2 * 1024 * 1024;
const MAX_REJECTIONS = 100;

/** The open connections, and the most recently closed ones. */
export class Connections {
  /** Connections that ended before their CONNECT was read, newest first. */
  readonly rejections: Rejection[] = [];
  /** Whether older rejections were dropped. */
  rejectionsShortened = false;
  readonly totals = new ClientTotals();
  private readonly open = new Map<number, { client: Client; connection: Connection }>();
  private readonly closed = new LRUCache<number, Connection>({
    max: MAX_CLOSED,
    maxSize: MAX_CLOSED_WEIGHT,
    sizeCalculation: ({ weight }): number => weight + 1,
    dispose: (connection, _number, reason): void => {
      if (reason === 'evict') this.totals.add(connection.summary(), connection.weight);
    },
  });

  constructor(private readonly now: Clock) {}

  get openCount(): number {
    return this.open.size;
  }

  /** Any event can be the first that is seen of a client, even its disconnect, so every event may create the record. */
  getOrCreate(client: Client): Connection {
    const known = this.find(client.connection);
    if (known) return known;
    const connection = new Connection(client, this.now());
    this.open.set(client.connection, { client, connection });
    return connection;
  }

  find(number: number): Connection | undefined {
    return this.findOpen(number) ?? this.closed.peek(number);
  }

  findOpen(number: number): Connection | undefined {
    return this.open.get(number)?.connection;
  }

  /** Undefined if no such connection is open. */
  clientOf(number: number): Client | undefined {
    return this.open.get(number)?.client;
  }

  /** Oldest first. */
  allOpen(): Connection[] {
    return Array.from(this.open.values(), ({ connection }) => connection);
  }

  /** The open ones, oldest first, and then the closed ones, newest first. */
  all(): Connection[] {
    return [...this.allOpen(), ...this.closed.values()];
  }

  noteClose(client: Client, reason: CloseReason): Connection {
    const connection = this.getOrCreate(client);
    connection.noteClose(client, reason, this.now());
    this.open.delete(client.connection);
    this.closed.set(client.connection, connection);
    return connection;
  }

  /** Replaces every record with those that a saved capture carries. Both lists are oldest first. */
  restore(open: readonly { client: Client; connection: Connection }[], closed: readonly Connection[]): void {
    this.open.clear();
    this.closed.clear();
    for (const { client, connection } of open) this.open.set(client.connection, { client, connection });
    for (const connection of closed) this.closed.set(connection.origin.connection, connection);
  }

  noteRejection({ address, port, transport }: Peer, reason: CloseReason): Rejection | undefined {
    // Health checks connect and close without sending anything, and would push the interesting entries out of the list.
    if (reason.code === 'client-closed') return undefined;
    this.rejections.unshift({ address, port, transport, closed: { time: isoTime(this.now()), ...reason } });
    if (this.rejections.splice(MAX_REJECTIONS).length > 0) this.rejectionsShortened = true;
    return this.rejections[0];
  }
}

const LIMITS = { events: 5000, characters: 1024 * 1024 };

function textLength({ clientId = '', username = '', closed }: ConnectionEvent): number {
  return clientId.length + username.length + (closed?.message.length ?? 0);
}

/**
 * The most recent connection opens and closes, oldest first. They are kept outside the packet history, because
 * packet ids must be consecutive.
 */
export class ConnectionEvents {
  readonly all: ConnectionEvent[] = [];
  private characters = 0;

  add(event: ConnectionEvent): void {
    this.all.push(event);
    this.characters += textLength(event);
    while (this.all.length > LIMITS.events || this.characters > LIMITS.characters)
      this.characters -= textLength(this.all.shift() ?? event);
  }
}
