// The public API that handlers are written against. Built-in handlers reach the relay through this alone.

export { createProxy, type MqttProxy } from './proxy/proxy.js';
export type { ListenerOptions, ProxyOptions } from './proxy/options.js';
export type { CloseCode, CloseKind, CloseReason } from './hooks/close-reason.js';
export type {
  AuthMethod,
  Client,
  ConnectRequest,
  Denial,
  DialectName,
  Direction,
  FilterDecision,
  Gate,
  Handler,
  HookFailure,
  Interception,
  Leaving,
  Message,
  NewMessage,
  Outcome,
  PacketEvent,
  Peer,
  RateLimit,
  Renewal,
  Subscription,
  Transport,
  Verdict,
} from './hooks/handler.js';
export type { TrafficCount } from './relay/link/reporter.js';
export type { Target, TargetOptions, TlsMaterial, TlsSource } from './transport/target.js';
export { decodePacket, type Packet } from './wire/codec.js';
export type { Defect, MarkedDefect } from './conformance/defect.js';
export type { PacketType, ProtocolVersion, QoS } from './wire/frame.js';
export type { ConnectProperties, MessageProperties, UserProperties } from './wire/property-table.js';
export { isValidFilter, splitShare, topicMatches } from './wire/topic-filter.js';
export { maskTokens } from './wire/tokens.js';
