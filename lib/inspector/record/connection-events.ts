import type { ConnectionEvent } from '../schema.js';

const LIMITS = { events: 5000, characters: 1024 * 1024 };

function lengthOf({ clientId = '', closed }: ConnectionEvent): number {
  return clientId.length + (closed?.message.length ?? 0);
}

/** The last openings and closings, oldest first. They stand apart from the packets, whose ids have no gaps. */
export class ConnectionEvents {
  readonly all: ConnectionEvent[] = [];
  private characters = 0;

  add(event: ConnectionEvent): void {
    this.all.push(event);
    this.characters += lengthOf(event);
    while (this.all.length > LIMITS.events || this.characters > LIMITS.characters)
      this.characters -= lengthOf(this.all.shift() ?? event);
  }
}
