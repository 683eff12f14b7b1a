// The clients and packets of a capture, in the same form that hooks receive for live traffic.

import type { Client, Direction, Handler, PacketEvent, ProtocolVersion, Transport } from '../../api.js';
import { declaredSize, typeAt } from '../../packets/framing.js';
import { LazyPacketEvent } from '../../hooks/packet-event.js';
import { annotationsOf } from '../../record/packet-record.js';
import type { ConformanceChecker } from '../../conformance/checker.js';
import { bytesOf, frameOf, missingBytesOf, WireError } from '../../wire/frame.js';
import { PublishHeader, readableHeader, rewritePublish, writtenTopic } from '../../wire/publish.js';
import type { PriorState, SavedPacket } from '../format.js';
import { guessFilterDecisions, guessReasonKind } from '../guesses.js';
import { withDeclaredSize } from '../packet-size.js';
import type { FrameNote } from './pcap/notes.js';

/** A client from a capture. Its actions do nothing, and its addresses are only displayed, never connected to. */
export class RecordedClient implements Client {
  id = '';
  username: string | undefined = undefined;
  assignedId: string | undefined = undefined;
  target: string | undefined = undefined;
  sessionPresent = false;
  topicPrefix: string | undefined = undefined;
  protocolVersion: ProtocolVersion = 4;
  keepalive = 0;
  authMethod: Client['authMethod'];
  readonly claims = {};
  roles: readonly string[] = [];
  readonly state = {};
  /** False if the capture lacks its CONNECT, so that its id and user are unknown. */
  isKnown = false;
  /** The will and subscriptions that the client had before the capture began. */
  priorState: PriorState | undefined = undefined;
  readonly close = (): void => undefined;
  readonly withdrawWill = (): void => undefined;
  readonly deliver = (): boolean => false;
  readonly publish = (): boolean => false;

  constructor(
    readonly connection: number,
    readonly address: string,
    readonly port: number,
    readonly transport: Transport,
  ) {}
}

export interface RecordedEvent extends PacketEvent {
  /** Whether the capture has only the start of the packet. */
  readonly isShortened: boolean;
  /** Present if an inspector saved the packet. */
  readonly saved?: SavedPacket | undefined;
}

/** Receives the events of a capture. Any handler's observer hooks fit this interface. */
export interface Listener extends Pick<
  Handler,
  'subscribe' | 'unsubscribe' | 'denial' | 'rejection' | 'disconnect'
> {
  connect?(client: RecordedClient): void;
  packet?(client: RecordedClient, event: RecordedEvent): void;
}

/** A packet as it arrived at the proxy and, if it was rewritten, as it left. */
interface PacketVersions {
  readonly before: Buffer;
  readonly after?: Buffer | undefined;
}

/**
 * Rebuilds both versions of a rewritten PUBLISH from a format 1 comment, `<old topic> to <new topic>`. The comment
 * gives only the topics, so the payload is assumed to be unchanged.
 */
function versionsFromComment(
  shown: Buffer,
  direction: Direction,
  version: ProtocolVersion,
  move: string,
): PacketVersions {
  const header = new PublishHeader(version).read(frameOf(shown));
  const shownTopic = shown.toString('utf8', header.topicStart, header.topicEnd);
  const isUplink = direction === 'uplink';
  const separatorAt =
    shownTopic === ''
      ? move.indexOf(' to ')
      : isUplink
        ? shownTopic.length
        : move.length - shownTopic.length - ' to '.length;
  const topic = isUplink ? move.slice(separatorAt + ' to '.length) : move.slice(0, separatorAt);
  const edits = { topic, retain: header.retain, properties: undefined, payload: undefined };
  const other = bytesOf(rewritePublish(frameOf(shown), header, edits));
  const missing = declaredSize(shown) - shown.length;
  const resized = missing > 0 ? withDeclaredSize(other, other.length + missing) : other;
  return isUplink ? { before: shown, after: resized } : { before: resized, after: shown };
}

function versionsOf(
  bytes: Buffer,
  direction: Direction,
  version: ProtocolVersion,
  note: FrameNote,
): PacketVersions {
  const { size, other, otherForm, move } = note;
  const shown = size === undefined || size < bytes.length ? bytes : withDeclaredSize(bytes, size);
  if (other && otherForm?.length)
    return other === 'before' ? { before: otherForm, after: shown } : { before: shown, after: otherForm };
  return move !== undefined && typeAt(shown) === 'publish'
    ? versionsFromComment(shown, direction, version, move)
    : { before: shown };
}

/** What a packet's event needs to know of its connection. */
interface ConnectionInfo {
  readonly checker: ConformanceChecker;
  readonly version: ProtocolVersion;
  readonly isVersionGuessed: boolean;
  /** Resolves a PUBLISH's alias. */
  topicOf(written: string, alias: number): string;
}

/**
 * Builds the event for a captured packet. Throws a WireError if a PUBLISH is too truncated to read its header or find
 * a defect.
 */
export function recordedEvent(
  bytes: Buffer,
  direction: Direction,
  note: FrameNote,
  connection: ConnectionInfo,
): RecordedEvent {
  const { checker, version, isVersionGuessed } = connection;
  const { before, after } = versionsOf(bytes, direction, version, note);
  const { outcome = 'forwarded' } = note;
  const frame = frameOf(before);
  const isPublish = typeAt(before) === 'publish';
  const header = isPublish ? readableHeader(frame, version) : undefined;
  const written = isPublish ? writtenTopic(frame) : undefined;
  const topic = header ? (note.topic ?? connection.topicOf(written ?? '', header.alias)) : written;
  const rest = missingBytesOf(frame);
  const facts = { topic, replacement: after && frameOf(after), rest, isVersionGuessed };
  const event = LazyPacketEvent.checked(checker, direction, outcome, frame, version, facts);
  // A dropped packet may have been masked before it was stored, so only the defect in its note is reliable.
  if (outcome === 'dropped') event.defect = undefined;
  if (note.outcome) Object.assign(event, annotationsOf(note));
  if (event.reason !== undefined && !note.hasKinds)
    Object.assign(event, { reasonKind: guessReasonKind(event) });
  if ((event.type === 'subscribe' || event.type === 'unsubscribe') && !event.filterDecisions)
    Object.assign(event, { filterDecisions: guessFilterDecisions(event) });
  if (isPublish && !header && !event.defect && !note.apart)
    throw new WireError('it is cut before its payload');
  // This runs for every packet, and a plain assignment is faster than Object.assign.
  const recorded = event as LazyPacketEvent & { isShortened: boolean; saved?: SavedPacket };
  if (note.saved) recorded.saved = note.saved;
  recorded.isShortened = rest > 0;
  return recorded;
}
