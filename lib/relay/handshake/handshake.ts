import type { ByteStream, Dialled } from '../../transport/byte-stream.js';
import { type Connack, editConnack, readConnack } from '../../wire/connack.js';
import { connectVersion, readConnect } from '../../wire/connect.js';
import {
  bytesOf,
  codeOf,
  frameOf,
  PacketCode,
  type ProtocolVersion,
  typeOf,
  WireError,
} from '../../wire/frame.js';
import { CREDENTIAL_REFUSALS } from '../../wire/numbers.js';
import { readProperties } from '../../wire/properties.js';
import type { ConnectProperties } from '../../wire/property-table.js';
import { hexOf } from '../../wire/quote.js';
import { connackReason, Reason, reasonName } from '../../wire/reason-codes.js';
import { type ClientOwner, ClientView } from '../../hooks/client.js';
import { CloseError, type Side } from '../../hooks/close-reason.js';
import { type Approval, runConnectGates } from './connect-gates.js';
import type { RelayContext } from '../context.js';
import { GateFailure, type GateResult } from '../../hooks/gate-chain.js';
import type { Client, Peer, Target } from '../../hooks/handler.js';
import { failureOf } from '../../hooks/observer-list.js';
import { LARGE } from '../../memory/budget.js';
import { Hold } from '../link/flow-control.js';
import { InterceptStage } from '../link/intercept-stage.js';
import type { Link, Step } from '../link/link.js';
import { negotiatedParameters, type SessionParameters } from '../session/session.js';

/** Limits the size of each packet before the CONNACK, and also the total size of the packets held until then. */
const MAX_BYTES_BEFORE_CONNACK = 128 * 1024;
const MAX_HELD_PACKETS = 256;

export interface HandshakeOwner extends ClientOwner {
  /** Called when the CONNECT has been read. Throws a CloseError to refuse the client. */
  identified(client: Client): void;
  dial(target: Target | undefined): Dialled;
  accepted(client: Client, parameters: SessionParameters): void;
  fail(error: unknown): void;
}

/** A CONNECT that has passed the gates and is on its way to the broker. */
interface DialledBroker {
  readonly client: ClientView;
  readonly approval: Approval;
  readonly startedAt: number;
}

/**
 * Routes a connection's packets from its first byte to the broker's CONNACK: reads the CONNECT, runs the gates,
 * connects to the broker and waits for its answer.
 */
export class Handshake {
  /**
   * The MQTT version in which to encode a CONNACK that refuses the client. Undefined if none may be sent, because the
   * CONNECT has not been read or a CONNACK has already been forwarded.
   */
  refusalVersion: ProtocolVersion | undefined;
  private dialled: DialledBroker | undefined;
  /** Packets that the client sent after its CONNECT. They are routed once the broker has accepted the client. */
  private readonly held: Buffer[] = [];
  private heldBytes = 0;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly uplink: Link,
    private readonly peer: Peer,
    private readonly context: RelayContext,
    private readonly owner: HandshakeOwner,
  ) {
    for (const { limits } of [uplink, uplink.reverse])
      limits.sender = limits.largeAbove = Math.min(context.maxPacketSize, MAX_BYTES_BEFORE_CONNACK);
  }

  /** `elapsed` is the part of the connect timeout that the transport's own handshakes took. */
  start(stream: ByteStream, elapsed: number): void {
    const { connectTimeout, hooks } = this.context;
    const message = `the client sent no whole CONNECT within ${connectTimeout} ms`;
    this.failAfter(connectTimeout - elapsed, () => new CloseError('connect-timeout', 'client', message));
    this.attach(this.uplink, stream);

    const enforce = (refusal: GateResult): void => {
      if (!refusal) return;
      throw new CloseError(
        refusal.later ? 'throttled' : 'denied',
        'proxy',
        `${refusal.handler} denied the connection: ${refusal.reason}`,
      ).withKind(refusal.kind === 'connections-per-address' ? refusal.kind : undefined);
    };
    const result = hooks.authAccept.run(this.peer, undefined);
    if (result instanceof Promise) this.uplink.wait(result.then(enforce));
    else enforce(result);
  }

  route(link: Link): Step {
    if (!this.dialled) return this.connect();
    const code = codeOf(link.packet);
    const { connect, proxyAuthMethod } = this.dialled.approval;
    if (code === PacketCode.auth && connect.version === 5 && proxyAuthMethod === undefined) link.forward();
    else if (link === this.uplink) this.hold();
    else if (code === PacketCode.connack) this.connack(this.dialled);
    else
      throw new CloseError(
        'protocol-error',
        'broker',
        `the broker sent ${typeOf(link.packet).toUpperCase()} before CONNACK`,
      );
    return undefined;
  }

  /**
   * Pauses the uplink and returns true if an oversized packet follows the CONNECT and exceeds only the handshake's
   * lower limit. The packet is checked again once the client is accepted.
   */
  postpones(link: Link): boolean {
    if (link !== this.uplink || !this.dialled || link.packet.oversize > this.context.maxPacketSize)
      return false;
    link.holds.add(Hold.connack);
    return true;
  }

  /**
   * Whether there is no point in connecting to the broker: no more will be read from the client, and it sent nothing
   * after its CONNECT, or only a DISCONNECT.
   */
  get isAbandoned(): boolean {
    const { inbox, packet } = this.uplink;
    const isDisconnectNext = packet.nextCode === PacketCode.disconnect;
    return inbox.state !== 'open' && !this.dialled && (isDisconnectNext || !packet.hasBacklog);
  }

  stop(): void {
    clearTimeout(this.timer);
  }

  private connect(): Step {
    const { uplink, owner } = this;
    this.stop();
    if (codeOf(uplink.packet) !== PacketCode.connect) throw new WireError('it comes before CONNECT');
    const version = connectVersion(uplink.packet);
    if (version === undefined) {
      this.refusalVersion = 4;
      throw new CloseError(
        'unsupported-version',
        'client',
        'the client asked for an unknown version of MQTT',
      );
    }
    // Only MQTT 5 has a code for a malformed CONNECT.
    if (version === 5) this.refusalVersion = version;
    const sent = readConnect(uplink.packet);
    this.refusalVersion = version;

    const { maximumPacketSize = Infinity }: ConnectProperties = readProperties(sent.properties);
    uplink.reverse.limits.receiver = maximumPacketSize;
    const client = new ClientView(this.peer, sent, owner, this.context.targetDialect);
    const { intercept } = this.context.hooks;
    for (const link of [uplink, uplink.reverse]) {
      link.client = client;
      if (intercept.active) link.interception = new InterceptStage(link, client, intercept, owner);
    }
    uplink.deciding();
    owner.identified(client);

    return runConnectGates(sent, client, uplink, this.context).then((approval) =>
      this.dial(client, approval),
    );
  }

  private async dial(client: ClientView, approval: Approval): Promise<void> {
    const { connect, target, rewritten, willRefusal } = approval;
    const { uplink } = this;
    const { connectTimeout, connectRate, hooks } = this.context;
    const downlink = uplink.reverse;
    if (connectRate && !uplink.isStopped) {
      if (connectRate.isBusy) hooks.rateLimitWait.notify(client, 'connect-rate');
      await connectRate.acquire(client);
    }
    if (uplink.isStopped) return;
    const { stream, opened, url } = this.open(target);
    client.target = url;
    client.clean = connect.clean;
    client.topicPrefix = approval.topicPrefix ?? '';
    const message = `the broker sent no CONNACK within ${connectTimeout} ms`;
    this.failAfter(connectTimeout, () =>
      new CloseError('broker-unavailable', 'broker', message).withKind('no-answer'),
    );
    this.dialled = { client, approval, startedAt: performance.now() };
    const { maximumPacketSize = Infinity }: ConnectProperties = readProperties(connect.properties);
    // If a gate raised the Maximum Packet Size, the broker does not know the client's limit, so the proxy enforces it.
    if (maximumPacketSize > downlink.limits.receiver) downlink.limits.enforced = downlink.limits.receiver;
    this.attach(downlink, stream);

    // Wait for the connection, so that a CONNECT that never reaches the broker is not reported as forwarded.
    if (opened) await opened;
    if (downlink.isStopped) return;
    if (rewritten) uplink.rewrite(frameOf(rewritten), { why: willRefusal });
    else uplink.forward();
  }

  private open(target: Target | undefined): Dialled {
    try {
      return this.owner.dial(target);
    } catch (error) {
      if (target === undefined) throw error;
      const { message } = failureOf('authConnect', undefined, error);
      throw new GateFailure(failureOf('authConnect', undefined, `its target cannot be used: ${message}`));
    }
  }

  private hold(): void {
    const packet = bytesOf(this.uplink.packet);
    this.heldBytes += packet.length;
    const isFull = this.held.push(packet) >= MAX_HELD_PACKETS || this.heldBytes >= MAX_BYTES_BEFORE_CONNACK;
    if (isFull) this.uplink.holds.add(Hold.connack);
  }

  private connack({ client, approval, startedAt }: DialledBroker): void {
    const { connect, proxyAuthMethod } = approval;
    const { uplink, context } = this;
    const downlink = uplink.reverse;
    const connack = readConnack(downlink.packet, connect.version);
    this.stop();
    if (client.id === '') client.assignedId = connack.assignedClientIdentifier;
    // MQTT 3.1 has no Session Present flag, so assume that a client that asked to keep its session has one.
    client.sessionPresent = connect.version === 3 ? !connect.clean : connack.sessionPresent;
    context.hooks.latency.notify(client, 'broker', performance.now() - startedAt);
    if (connack.code !== Reason.success) throw this.refusedByBroker(connackReason(connack.code), approval);

    this.refusalVersion = undefined;
    const changes = connackChanges(connack, approval);
    if (Object.keys(changes).length > 0) downlink.rewrite(frameOf(editConnack(downlink.packet, changes)));
    else downlink.forward();
    if (downlink.isStopped) return;

    uplink.limits.sender = downlink.limits.sender = context.maxPacketSize;
    uplink.limits.largeAbove = downlink.limits.largeAbove = Math.min(context.maxPacketSize, LARGE);
    uplink.limits.receiver = connack.maximumPacketSize ?? Infinity;
    if (this.held.length > 0) uplink.packet.unshift(Buffer.concat(this.held));
    this.owner.accepted(client, negotiatedParameters(connect, connack, proxyAuthMethod));
  }

  /**
   * Forwards the broker's refusal and returns the error that closes the connection. A refusal of credentials that the
   * proxy supplied is not forwarded, because the client cannot fix them.
   */
  private refusedByBroker(code: number, { hasProxyCredentials }: Approval): CloseError {
    const downlink = this.uplink.reverse;
    const isProxyRefused = hasProxyCredentials === true && CREDENTIAL_REFUSALS.includes(code);
    const refused = isProxyRefused ? "the proxy's own credentials" : 'the client';
    const message = `the broker refused ${refused}: ${reasonName(code)}`;
    if (isProxyRefused) {
      downlink.report('dropped', downlink.packet, { why: { reason: message } });
    } else {
      this.refusalVersion = undefined;
      downlink.forward();
    }
    const error = new CloseError('broker-refused', 'broker', message, code);
    return isProxyRefused ? error.withKind('proxy-credentials') : error;
  }

  private attach(link: Link, stream: ByteStream): void {
    stream.once('data', (chunk: Buffer) => {
      const error = checkFirstBytes(link.sender, chunk);
      if (error) this.owner.fail(error);
    });
    link.attach(stream);
  }

  private failAfter(delay: number, error: () => CloseError): void {
    this.timer = setTimeout(
      () => {
        this.owner.fail(error());
      },
      Math.max(delay, 0),
    );
  }
}

/** The properties of the broker's CONNACK that must change, because of what the gates did to the CONNECT. */
function connackChanges(
  { responseInformation }: Connack,
  { topicPrefix, proxyAuthMethod }: Approval,
): Record<string, unknown> {
  const changes: Record<string, unknown> = {};
  // The client must not see its topic prefix.
  if (topicPrefix && responseInformation && `${responseInformation}/`.startsWith(topicPrefix))
    changes.responseInformation = responseInformation.slice(topicPrefix.length) || undefined;
  // A successful CONNACK repeats the CONNECT's method (MQTT-4.12.0-5), which the broker has not seen.
  if (proxyAuthMethod !== undefined) changes.authenticationMethod = proxyAuthMethod;
  return changes;
}

const FIRST_PACKET_TYPES: Record<Side, readonly number[]> = {
  client: [PacketCode.connect],
  broker: [PacketCode.connack, PacketCode.auth],
};

// eslint-disable-next-line no-control-regex -- TLS records start with these bytes
const TLS_RECORD = /^[\x15\x16]\x03/;

/** Protocols that are often sent to an MQTT port by mistake: how each starts, its description, and any advice. */
const OTHER_PROTOCOLS: [RegExp, string, hints?: Record<Side, string>][] = [
  [/^(?:GET|HEAD|POST|PUT|DELETE|PATCH|OPTIONS|CONNECT|PRI) |^HTTP\//, 'HTTP; WebSocket has its own port'],
  [
    TLS_RECORD,
    'TLS, on a connection without it',
    {
      client: 'give it the TLS port, which MPROXY_CLIENT_TLS=true opens',
      broker: 'give MPROXY_TARGET the scheme mqtts://',
    },
  ],
  [/^PROXY |^\r\n\r\n/, 'a PROXY protocol header, which is not expected from its address'],
];

/**
 * Returns an error if a side's first bytes are not MQTT. Without this check, the proxy would read them as a packet
 * length and wait for that many bytes.
 */
function checkFirstBytes(sender: Side, chunk: Buffer): CloseError | undefined {
  const first = chunk[0] ?? 0;
  const isExpectedType = FIRST_PACKET_TYPES[sender].includes(first >> 4);
  // None of the other protocols starts with an expected packet type whose flag bits are all zero.
  if (isExpectedType && (first & 0x0f) === 0) return undefined;
  const [signature, protocol, hints] =
    OTHER_PROTOCOLS.find(([pattern]) => pattern.test(chunk.toString('latin1', 0, 8))) ?? [];
  if (isExpectedType && !protocol) return undefined;
  const expected = sender === 'client' ? 'CONNECT' : 'CONNACK';
  const found = protocol ?? `the byte ${hexOf(first)}`;
  const hint = hints ? `; ${hints[sender]}` : '';
  return new CloseError(
    'not-mqtt',
    sender,
    `in place of an MQTT ${expected}, the ${sender} sent ${found}${hint}`,
  ).withKind(signature === TLS_RECORD ? 'tls-mismatch' : undefined);
}
