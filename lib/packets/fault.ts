// The types for fault injection, shared by the `faults` handler and the inspector's controls.

import type { Direction, PacketType } from '../api.js';

/** A fault to inject. It applies to each packet that matches all of its conditions. */
export interface Fault {
  readonly action: 'delay' | 'drop' | 'cut';
  /** A client id. A trailing `*` matches any suffix. */
  readonly client?: string | undefined;
  /** A connection's number. The fault ends when that connection closes. */
  readonly connection?: number | undefined;
  /** A topic filter, matched against the topic with which the message leaves the proxy. */
  readonly topic?: string | undefined;
  readonly type?: PacketType | undefined;
  readonly direction?: Direction | undefined;
  /** For `delay`: the duration in milliseconds. */
  readonly ms?: number | undefined;
  /** For `cut`: how many of the packet's bytes are sent before the connection is cut. */
  readonly after?: number | undefined;
  /** The probability that the fault acts on a matching packet, from 0 to 1. The default is 1. */
  readonly chance?: number | undefined;
  /** The fault is removed after it has acted this many times. By default, there is no limit. */
  readonly times?: number | undefined;
}

export interface ActiveFault extends Fault {
  readonly id: number;
  /** How many times the fault has acted. */
  readonly hits: number;
}

export interface FaultList {
  /** Throws a TypeError that describes the problem if the fault is invalid. */
  add(fault: Fault): ActiveFault;
  /** Returns false if no active fault has this id. */
  remove(id: number): boolean;
  list(): ActiveFault[];
}
