import type { PacketType } from '../wire/frame.js';

/** With this many packet ids in flight, tracking stops, and acknowledgements are no longer matched to requests. */
const MAX_IN_FLIGHT = 1024;

/** The acknowledgement that a packet id is waiting for. `codes` is how many codes a SUBACK or UNSUBACK must have. */
export interface ExpectedAck {
  readonly type: PacketType;
  readonly codes?: number;
}

/** The limits that the other side's CONNECT or CONNACK sets for a sender. Until that is seen, there are none. */
export class SenderLimits {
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
interface ConnectSummary {
  readonly isClean: boolean;
  /** A CONNECT of MQTT 3.1 may end before a password that it announces. */
  readonly lacksPassword: boolean;
  readonly hasClientId: boolean;
  readonly sessionExpiry: number;
  readonly authenticationMethod: string | undefined;
  /** The method that the client named. The proxy may have removed it from the CONNECT that the broker got. */
  readonly clientsMethod: string | undefined;
}

/** What the rules need to remember of one side of a connection. */
export class Sender {
  limits = new SenderLimits();
  /** Set once it has sent its CONNECT, or its CONNACK. */
  hasOpened = false;
  /** Set only for the client. */
  connect: ConnectSummary | undefined;
  /** False once packet ids and aliases can no longer be tracked, for example because packets were missed. */
  isTracked = true;
  readonly peer: Sender;
  private aliases: Set<number> | undefined;
  /** One packet id in flight is kept outside the Map. Most senders have only one at a time, and a Map is slower. */
  private firstId = 0;
  private firstAnswer: ExpectedAck | undefined;
  private inFlight: Map<number, ExpectedAck> | undefined;

  constructor(
    readonly name: 'client' | 'broker',
    peer?: Sender,
  ) {
    this.peer = peer ?? new Sender('broker', this);
  }

  get isClient(): boolean {
    return this.name === 'client';
  }

  /** A Sender for the same side with no history, for checking a packet in isolation. */
  withoutHistory(): Sender {
    const client = new Sender('client');
    return this.isClient ? client : client.peer;
  }

  defineAlias(alias: number): void {
    (this.aliases ??= new Set()).add(alias);
  }

  lacksAlias(alias: number): boolean {
    return this.isTracked && !this.aliases?.has(alias);
  }

  expectedAck(packetId: number): ExpectedAck | undefined {
    if (!this.isTracked) return undefined;
    return packetId === this.firstId ? this.firstAnswer : this.inFlight?.get(packetId);
  }

  /** Records the acknowledgement that a packet id is waiting for. Undefined frees the id. */
  setExpectedAck(packetId: number, answer: ExpectedAck | undefined): void {
    if (!this.firstAnswer && !this.inFlight?.has(packetId)) this.firstId = packetId;
    if (packetId === this.firstId) this.firstAnswer = answer;
    else if (!answer) this.inFlight?.delete(packetId);
    else if ((this.inFlight ??= new Map()).set(packetId, answer).size >= MAX_IN_FLIGHT) this.loseTrack();
  }

  loseTrack(): void {
    this.isTracked = false;
    this.inFlight?.clear();
  }
}
