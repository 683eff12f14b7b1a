import {
  firstByte,
  type Frame,
  frameOf,
  leadingPacketId,
  PacketCode,
  type ProtocolVersion,
} from '../wire/frame.js';
import { type Defect, type MarkedDefect, unmarked } from './defect.js';
import { takesPlainly } from './message-rules.js';
import { checkBody, checkPacket } from './packet-rules.js';
import { Sender } from './sender.js';
import { Stream } from './packet-sequence.js';
import { Suspicion } from './pending-violation.js';
import { Walk } from './field-reader.js';

/** What is known of a packet beyond its bytes. */
export interface Circumstances {
  readonly topic?: string | undefined;
  /** What its receiver got in its place. */
  readonly replacement?: Buffer | undefined;
  /** How much of it lies beyond the frame. */
  readonly rest?: number | undefined;
  /** Then it has a defect only if it has one in both MQTT 3.1.1 and 5. */
  readonly isVersionGuessed?: boolean | undefined;
}

/** Judges the packets of one connection by the rules that MQTT puts on their senders. It changes nothing. */
export class Referee {
  private readonly client = new Stream(new Sender('client'));
  private readonly broker = new Stream(this.client.sender.peer);
  private suspicion: Suspicion | undefined;
  /** No connection outlives these, whoever hangs up and however late: a DISCONNECT with a defect, and stray bytes. */
  private fatal: Defect | undefined;

  /** `now` is in milliseconds. */
  constructor(private readonly now: () => number) {}

  /** Call for each packet that a side sent, in order. The offsets are into the frame. */
  judge(
    isClient: boolean,
    frame: Frame,
    version: ProtocolVersion,
    { topic, replacement, rest = 0, isVersionGuessed }: Circumstances,
  ): MarkedDefect | undefined {
    const stream = isClient ? this.client : this.broker;
    // An answer may clear a suspicion.
    const mayPass = rest === 0 && (!this.suspicion || firstByte(frame) === PacketCode.publish << 4);
    if (mayPass && takesPlainly(frame, version, stream.sender)) {
      stream.followPlain(frame, topic);
      return undefined;
    }
    const walk = new Walk(frame, rest, version, stream.sender);
    if (
      walk.run(checkPacket) &&
      isVersionGuessed &&
      !new Walk(frame, rest, version === 5 ? 4 : 5, stream.sender.stranger()).run(checkPacket)
    )
      walk.defect = walk.misfit = undefined;
    const defect = stream.follow(walk, topic);
    if (replacement && !defect && walk.type !== 'publish') this.noteReplacement(walk, replacement);
    if (defect) this.suspect(isClient, defect);
    if (defect && (stream.isAstray || walk.type === 'disconnect')) this.fatal ??= defect;
    if (this.suspicion?.survives(stream.sender, frame) === false) this.suspicion = undefined;
    return defect;
  }

  /** For a packet that the proxy sent in a side's name. */
  note(isClient: boolean, frame: Frame, version: ProtocolVersion): void {
    new Walk(frame, 0, version, (isClient ? this.client : this.broker).sender).run(checkBody);
  }

  /** Of several defects in a row, a receiver hangs up on the first. */
  private suspect(isClient: boolean, defect: Defect): void {
    const now = this.now();
    // There is no telling what its receiver makes of the ids and aliases in it.
    this.forget();
    if (!this.suspicion?.isFresh(now))
      this.suspicion = new Suspicion(defect, (isClient ? this.client : this.broker).sender, now);
  }

  /** Whether the packet that was judged last may be the rest of a password. */
  spillsSecret(isClient: boolean): boolean {
    return (isClient ? this.client : this.broker).spillsSecret;
  }

  /** Some packets were not seen, so no rule holds from now on that depends on all of them. */
  loseTrack(): void {
    this.forget();
    this.client.breakOff();
    this.broker.breakOff();
  }

  /** The defect for which a side has likely hung up just now. */
  causeOfClose({ by }: { readonly by: string }): Defect | undefined {
    const { suspicion } = this;
    if (by === 'proxy') return undefined;
    const isCause = suspicion?.sender.peer.name === by && suspicion.isFresh(this.now());
    return unmarked(isCause ? suspicion.defect : this.fatal);
  }

  private forget(): void {
    this.client.sender.loseTrack();
    this.broker.sender.loseTrack();
  }

  /** The receiver answers to what it got. */
  private noteReplacement({ type, sender, version, frame }: Walk, replacement: Buffer): void {
    if (type === 'subscribe' || type === 'unsubscribe') sender.await(leadingPacketId(frame), undefined);
    else if (type !== 'connect') return;
    new Walk(frameOf(replacement), 0, version, sender).run(checkBody);
  }
}
