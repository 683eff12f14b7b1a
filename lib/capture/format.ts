// Constants of the pcapng format, and the JSON notes that mproxy's captures add to it. docs/captures.md describes the
// notes. Their field names are stored in files, so they cannot change.

import type { AuthMethod, CloseReason, ProtocolVersion, QoS, Transport } from '../api.js';
import type { Annotations } from '../record/packet-record.js';
import { shortened } from '../support/detached.js';

export const BlockType = {
  sectionHeader: 0x0a0d0d0a,
  interfaceDescription: 1,
  obsoletePacket: 2,
  simplePacket: 3,
  enhancedPacket: 6,
  /** Holds one JSON record of the inspector's state. Types with the top bit set are for local use, so others skip it. */
  state: 0x80008d72,
} as const;

/**
 * Codes from 0x8000 up are reserved for local use, so other readers ignore them. A long value is split across several
 * options.
 */
export const OptionCode = {
  comment: 1,
  application: 4,
  dropCount: 4,
  timeResolution: 9,
  timeOffset: 14,
  note: 0x8d70,
  otherForm: 0x8d71,
} as const;

export const BYTE_ORDER_MAGIC = 0x1a2b3c4d;
export const LINK_TYPE_RAW_IP = 101;
/** The port on which Wireshark recognises MQTT. */
export const MQTT_PORT = 1883;
export const APPLICATION = 'mproxy';
/** Version 1 had comments, and no notes. */
export const FORMAT_VERSION = 2;

export const TcpFlag = { fin: 0x01, syn: 0x02, reset: 0x04, push: 0x08, ack: 0x10 } as const;

/**
 * The note in a file's header. `run` identifies the process that wrote it. Connection numbers are unique within a
 * run.
 */
export interface SectionNote {
  readonly version: number;
  readonly run: string;
  readonly saved?: SavedNote | undefined;
}

/** In the header of a file that an inspector saved: when that was, and what the file leaves out. */
export interface SavedNote {
  /** In Unix milliseconds. */
  readonly time: number;
  /** The filter that chose the packets, as people read it. */
  readonly filter: string;
  /** The numbers of packets that the filter did not choose, and that had already left the history. */
  readonly filtered: number;
  readonly evicted: number;
  /** Whether the inspector itself showed only a part of the traffic, from another capture. */
  readonly isFromPart: boolean;
}

const MAX_ROLES = 32;
const MAX_ROLE_LENGTH = 128;

/** The roles to store for a client, which may have thousands. */
export function storedRoles(roles: readonly string[]): string[] | undefined {
  return roles.length > 0
    ? roles.slice(0, MAX_ROLES).map((role) => shortened(role, MAX_ROLE_LENGTH))
    : undefined;
}

export interface StoredSubscription {
  readonly topic: string;
  readonly qos: QoS;
  readonly share?: string | undefined;
  /** Only in `asked`: the filter that the broker received, without any `$share/` prefix. */
  readonly sent?: string | undefined;
}

/** The will and subscriptions that a connection had before this file began. A note stores them as `standing`. */
export interface PriorState {
  readonly willTopic?: string | undefined;
  /** The subscriptions as the client requested them. */
  readonly asked: readonly StoredSubscription[];
  /** The subscriptions that the broker granted, after any rewriting by the gates. */
  readonly granted: readonly StoredSubscription[];
}

export interface Identity {
  /** The connection's number. Absent if the connection ended before its CONNECT. */
  readonly connection?: number | undefined;
  readonly address: string;
  readonly port: number;
  readonly transport: Transport;
  readonly id?: string | undefined;
  readonly protocolVersion?: ProtocolVersion | undefined;
  readonly keepalive?: number | undefined;
  readonly username?: string | undefined;
  readonly assignedId?: string | undefined;
  readonly target?: string | undefined;
  readonly sessionPresent?: boolean | undefined;
  readonly topicPrefix?: string | undefined;
  readonly authMethod?: AuthMethod | undefined;
  /** The first of the client's roles. Its claims are never stored. */
  readonly roles?: readonly string[] | undefined;
}

/** What an inspector knew of a packet that it saved. */
export interface SavedPacket {
  /** The packet's id in that inspector. The records of its state refer to it. */
  readonly id: number;
  /** How long its acknowledgement took, if that is not in the file. */
  readonly ackMs?: number | undefined;
}

/** The note on a frame. If a packet spans several frames, the last one carries the note. */
export interface Note extends Partial<Annotations> {
  readonly client?: Identity | undefined;
  /**
   * The frame is a placeholder for a CONNECT that is not in this file. `standing` is set if the broker accepted the
   * real one.
   */
  readonly standIn?: true | undefined;
  readonly standing?: PriorState | undefined;
  /** The release that wrote this stores `reasonKind` and `closed.kind`, so a missing kind must not be guessed. */
  readonly hasKinds?: true | undefined;
  /** The resolved topic of a PUBLISH that has only a topic alias. */
  readonly topic?: string | undefined;
  /**
   * For a rewritten packet, which version the `otherForm` option holds. The frame holds the one that the client sent
   * or received.
   */
  readonly other?: 'before' | 'after' | undefined;
  /** The true size of a packet that was shortened. */
  readonly size?: number | undefined;
  /**
   * The packet is in the `otherForm` option and the frame is empty, because its bytes would break the framing of the
   * TCP stream.
   */
  readonly apart?: true | undefined;
  readonly closed?: CloseReason | undefined;
  readonly saved?: SavedPacket | undefined;
}
