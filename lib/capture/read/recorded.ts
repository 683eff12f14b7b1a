// The client and the packets of a capture, in the form that hooks get live ones.

import type { Client, Direction, Handler, PacketEvent, ProtocolVersion, Transport } from '../../api.js';
import { declaredSize, typeAt } from '../../packets/framing.js';
import { LazyPacketEvent } from '../../hooks/packet-event.js';
import { annotationsOf } from '../../record/packet-record.js';
import type { ConformanceChecker } from '../../conformance/checker.js';
import { frameOf, missingBytesOf, WireError } from '../../wire/frame.js';
import { PublishHeader, readableHeader, rewritePublish, writtenTopic } from '../../wire/publish.js';
import type { Standing } from '../format.js';
import { guessFilterDecisions, guessReasonKind } from '../guesses.js';
import { withDeclaredSize } from '../packet-size.js';
import type { Remark } from './pcap/notes.js';

/** Nothing can be done to it: its addresses are other people's, and are never dialled. */
export class RecordedClient implements Client {
  id = '';
  username: string | undefined = undefined;
  assignedId: string | undefined = undefined;
  target: string | undefined = undefined;
  sessionPresent = false;
  topicPrefix: string | undefined = undefined;
  protocolVersion: ProtocolVersion = 4;
  keepalive = 0;
  readonly state = {};
  /** False if the capture lacks its CONNECT, so that its id and user are unknown. */
  isKnown = false;
  /** What it had set up before the capture began. */
  standing: Standing | undefined = undefined;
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
  /** Whether the capture has only its start. */
  readonly isShortened: boolean;
}

/** A handler's observers will do. */
export interface Listener extends Pick<
  Handler,
  'subscribe' | 'unsubscribe' | 'denial' | 'rejection' | 'disconnect'
> {
  connect?(client: RecordedClient): void;
  packet?(client: RecordedClient, event: RecordedEvent): void;
}

interface Forms {
  readonly before: Buffer;
  readonly after?: Buffer | undefined;
}

/** Format 1 tells only the other topic, so the payload is taken to be the same. */
function movedForms(shown: Buffer, direction: Direction, version: ProtocolVersion, move: string): Forms {
  const header = new PublishHeader(version).read(frameOf(shown));
  const own = shown.toString('utf8', header.topicStart, header.topicEnd);
  const isUplink = direction === 'uplink';
  const cut =
    own === '' ? move.indexOf(' to ') : isUplink ? own.length : move.length - own.length - ' to '.length;
  const topic = isUplink ? move.slice(cut + ' to '.length) : move.slice(0, cut);
  const other = rewritePublish(frameOf(shown), header, {
    topic,
    retain: header.retain,
    properties: undefined,
    payload: undefined,
  });
  const missing = declaredSize(shown) - shown.length;
  const sized = missing > 0 ? withDeclaredSize(other, other.length + missing) : other;
  return isUplink ? { before: shown, after: sized } : { before: sized, after: shown };
}

function formsOf(bytes: Buffer, direction: Direction, version: ProtocolVersion, remark: Remark): Forms {
  const { size, other, otherForm, move } = remark;
  const shown = size === undefined || size < bytes.length ? bytes : withDeclaredSize(bytes, size);
  if (other && otherForm?.length)
    return other === 'before' ? { before: otherForm, after: shown } : { before: shown, after: otherForm };
  return move !== undefined && typeAt(shown) === 'publish'
    ? movedForms(shown, direction, version, move)
    : { before: shown };
}

/** What a packet's event needs to know of its connection. */
interface Surroundings {
  readonly referee: ConformanceChecker;
  readonly version: ProtocolVersion;
  readonly isVersionGuessed: boolean;
  /** Resolves a PUBLISH's alias. */
  topicOf(written: string, alias: number): string;
}

/** Throws a WireError if too little of a PUBLISH is there to tell what it is, or what is wrong with it. */
export function recordedEvent(
  bytes: Buffer,
  direction: Direction,
  remark: Remark,
  surroundings: Surroundings,
): RecordedEvent {
  const { referee, version, isVersionGuessed } = surroundings;
  const { before, after } = formsOf(bytes, direction, version, remark);
  const { outcome = 'forwarded' } = remark;
  const frame = frameOf(before);
  const isPublish = typeAt(before) === 'publish';
  const header = isPublish ? readableHeader(frame, version) : undefined;
  const written = isPublish ? writtenTopic(frame) : undefined;
  const topic = header ? (remark.topic ?? surroundings.topicOf(written ?? '', header.alias)) : written;
  const rest = missingBytesOf(frame);
  const facts = { topic, replacement: after, rest, isVersionGuessed };
  const event = LazyPacketEvent.judged(referee, direction, outcome, frame, version, facts);
  // What was rejected may have been masked beyond telling, so only its note counts.
  if (outcome === 'dropped') event.defect = undefined;
  if (remark.outcome) Object.assign(event, annotationsOf(remark));
  if (event.reason !== undefined && !remark.hasKinds)
    Object.assign(event, { reasonKind: guessReasonKind(event) });
  if ((event.type === 'subscribe' || event.type === 'unsubscribe') && !event.filterDecisions)
    Object.assign(event, { filterDecisions: guessFilterDecisions(event) });
  if (isPublish && !header && !event.defect && !remark.apart)
    throw new WireError('it is cut before its payload');
  // Quicker than Object.assign, which counts for each packet.
  const recorded = event as LazyPacketEvent & { isShortened: boolean };
  recorded.isShortened = rest > 0;
  return recorded;
}
