import { ClientView } from '../../hooks/client.js';
import type { CloseReason } from '../../hooks/close-reason.js';
import type { Client, Direction, Outcome, Peer } from '../../hooks/handler.js';
import type { Hooks } from '../../hooks/hooks.js';
import { LazyPacketEvent, type PacketFacts, type PacketReason } from '../../hooks/packet-event.js';
import { type Defect, unmarked } from '../../conformance/defect.js';
import { ConformanceChecker } from '../../conformance/checker.js';
import { type Frame, missingBytesOf, typeOf } from '../../wire/frame.js';
import { ShownConnect } from '../../wire/mask.js';
import { writtenTopic } from '../../wire/publish.js';
import type { Link } from './link.js';

const NOBODY = { fail: (): void => undefined };

/** Observers get this much of a rejected packet, so that rejecting a huge one is cheap. Any allowed CONNECT fits. */
const MAX_REJECTED_BYTES = 256 * 1024;

function now(): number {
  return performance.now();
}

/** A connection has one while a handler `needsDefects`. It judges the packets, and tells of those that never passed. */
export class DefectWatch {
  private readonly referee = new ConformanceChecker(now);
  /** Stands for the sender of a CONNECT that could not be read. */
  private stranger: Client | undefined;
  private hasRejected = false;
  /** That of the packet which was rejected, or never came whole. */
  private last: Defect | undefined;

  constructor(
    private readonly peer: Peer,
    private readonly hooks: Hooks,
  ) {}

  event(
    direction: Direction,
    { protocolVersion }: Client,
    outcome: Outcome,
    frame: Frame,
    facts: PacketFacts,
  ): LazyPacketEvent {
    return LazyPacketEvent.checked(this.referee, direction, outcome, frame, protocolVersion, facts);
  }

  rejected(link: Link, frame: Frame, why: PacketReason): void {
    if (link.isStopped) return;
    this.hasRejected = true;
    const { buffer, start, body } = frame;
    const end = Math.min(frame.end, start + MAX_REJECTED_BYTES);
    this.tell(link, { buffer, start, body, end }, why, true);
  }

  /** A packet that never came whole is worth telling of if its start is wrong: its sender may not have meant it at all. */
  ended(link: Link, { code, message }: CloseReason): void {
    if (!this.hasRejected && code !== 'not-mqtt' && link.packet.gathered > 0 && !link.large?.head)
      this.tell(
        link,
        link.packet.unfinished,
        { reason: `it never came whole: ${message}`, kind: code },
        false,
      );
  }

  explain(reason: CloseReason): CloseReason {
    const isSidesDoing = !this.hasRejected && reason.by !== 'proxy';
    const defect = isSidesDoing
      ? (this.referee.causeOfClose(reason) ?? this.last)
      : this.hasRejected && this.last;
    return defect ? { ...reason, defect } : reason;
  }

  /** For a connection that had no client. */
  reportRejection(reason: CloseReason): void {
    const { stranger, hooks } = this;
    if (stranger) hooks.defects.disconnect.notify(stranger, reason);
    (stranger ? hooks.defects.othersRejection : hooks.rejection).notify(this.peer, reason);
  }

  private tell(link: Link, frame: Frame, why: PacketReason, isRejected: boolean): void {
    const client = link.client ?? this.strangerOf(frame);
    if (!client) return;
    const topic = typeOf(frame) === 'publish' ? writtenTopic(frame) : undefined;
    const event = this.event(link.direction, client, 'dropped', frame, {
      topic,
      rest: missingBytesOf(frame),
      why,
    });
    if (!event.defect && !isRejected) return;
    if (!link.client) this.stranger = client;
    this.last ??= unmarked(event.defect);
    this.hooks.defects.packet.notify(client, event);
  }

  private strangerOf(frame: Frame): Client | undefined {
    if (typeOf(frame) !== 'connect') return undefined;
    const { clientId, username, version, keepalive } = new ShownConnect(frame);
    return new ClientView(this.peer, { clientId, username, version, keepalive }, NOBODY);
  }
}
