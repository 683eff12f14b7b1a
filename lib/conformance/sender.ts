import type { PacketType } from '../wire/frame.js';

/** Beyond this many, requests are not followed, and their answers not judged. */
const MAX_IN_FLIGHT = 1024;

/** The answer that a packet id waits for, and for a SUBACK or UNSUBACK how many codes it must have. */
export interface Awaited {
  readonly type: PacketType;
  readonly codes?: number;
}

/** What the other side's CONNECT or CONNACK allows a sender. Until that is seen, it is everything. */
export class Terms {
  maximumQos = 2;
  maximumPacketSize = Infinity;
  topicAliasMaximum = Infinity;
  hasRetain = true;
  hasWildcards = true;
  hasSubscriptionIds = true;
  hasShares = true;
  wantsProblemInformation = true;
  wantsResponseInformation = true;
}

/** What a CONNECT asked for. */
interface Opening {
  readonly isClean: boolean;
  /** A CONNECT of MQTT 3.1 may end before a password that it announces. */
  readonly lacksPassword: boolean;
  readonly hasClientId: boolean;
  readonly sessionExpiry: number;
  readonly authenticationMethod: string | undefined;
}

/** What the rules need to remember of one side of a connection. */
export class Sender {
  terms = new Terms();
  /** Set once it has sent its CONNECT, or its CONNACK. */
  hasOpened = false;
  /** Of the client. */
  opening: Opening | undefined;
  /** False if some of the connection's packets were not seen. */
  isFollowed = true;
  readonly peer: Sender;
  private aliases: Set<number> | undefined;
  /** Most senders wait for one answer at a time, and a Map is slow to fill and empty. */
  private firstId = 0;
  private firstAnswer: Awaited | undefined;
  private inFlight: Map<number, Awaited> | undefined;

  constructor(
    readonly name: 'client' | 'broker',
    peer?: Sender,
  ) {
    this.peer = peer ?? new Sender('broker', this);
  }

  get isClient(): boolean {
    return this.name === 'client';
  }

  /** The same side, on a connection of which nothing is known. */
  stranger(): Sender {
    const client = new Sender('client');
    return this.isClient ? client : client.peer;
  }

  defineAlias(alias: number): void {
    (this.aliases ??= new Set()).add(alias);
  }

  lacksAlias(alias: number): boolean {
    return this.isFollowed && !this.aliases?.has(alias);
  }

  awaited(packetId: number): Awaited | undefined {
    if (!this.isFollowed) return undefined;
    return packetId === this.firstId ? this.firstAnswer : this.inFlight?.get(packetId);
  }

  await(packetId: number, answer: Awaited | undefined): void {
    if (!this.firstAnswer && !this.inFlight?.has(packetId)) this.firstId = packetId;
    if (packetId === this.firstId) this.firstAnswer = answer;
    else if (!answer) this.inFlight?.delete(packetId);
    else if ((this.inFlight ??= new Map()).set(packetId, answer).size >= MAX_IN_FLIGHT) this.loseTrack();
  }

  loseTrack(): void {
    this.isFollowed = false;
    this.inFlight?.clear();
  }
}
