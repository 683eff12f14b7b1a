// The numbers of pcapng, and the notes that our captures add to it. docs/captures.md describes them.

import type { CloseReason, ProtocolVersion, QoS, Transport } from '../api.js';
import type { Annotations } from '../record/packet-record.js';

export const BlockType = {
  sectionHeader: 0x0a0d0d0a,
  interfaceDescription: 1,
  obsoletePacket: 2,
  simplePacket: 3,
  enhancedPacket: 6,
} as const;

/** Codes from 0x8000 up are for local use, so other readers pass over them. A long value takes several options. */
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
/** The port by which Wireshark knows MQTT. */
export const MQTT_PORT = 1883;
export const APPLICATION = 'mproxy';
/** Version 1 had comments, and no notes. */
export const FORMAT_VERSION = 2;

export const TcpFlag = { fin: 0x01, syn: 0x02, reset: 0x04, push: 0x08, ack: 0x10 } as const;

/** On a file's header. The files of one process share a `run`, and with it their connections' numbers. */
export interface SectionNote {
  readonly version: number;
  readonly run: string;
}

export interface NotedSubscription {
  readonly topic: string;
  readonly qos: QoS;
  readonly share?: string | undefined;
  /** Among those that a client asked for: the filter that the broker got, without any `$share/` prefix. */
  readonly sent?: string | undefined;
}

/** What a connection had set up before this file began. */
export interface Standing {
  readonly willTopic?: string | undefined;
  /** As the client asked for them, and as the gates left them. */
  readonly asked: readonly NotedSubscription[];
  readonly granted: readonly NotedSubscription[];
}

export interface Identity {
  /** Absent if it ended before its CONNECT. */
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
}

/** On a frame. Of a packet that takes several frames, the last has it. */
export interface Note extends Partial<Annotations> {
  readonly client?: Identity | undefined;
  /** The frame is a made-up CONNECT. It has `standing` if the broker had accepted the real one. */
  readonly standIn?: true | undefined;
  readonly standing?: Standing | undefined;
  /** The writer knew of `reasonKind` and `closed.kind`, so a reason or a close that lacks one has none. */
  readonly hasKinds?: true | undefined;
  /** The topic as it arrived, where an alias stands for it. */
  readonly topic?: string | undefined;
  /** Which form of a rewrite the `otherForm` option holds. The frame has the one that the client sent or got. */
  readonly other?: 'before' | 'after' | undefined;
  /** The true size of a packet that was shortened. */
  readonly size?: number | undefined;
  /** The frame has no data: the packet's bytes would put the stream out of step, so the `otherForm` option holds them. */
  readonly apart?: true | undefined;
  readonly closed?: CloseReason | undefined;
}
