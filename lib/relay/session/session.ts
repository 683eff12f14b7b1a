import type { Connack } from '../../wire/connack.js';
import type { Connect } from '../../wire/connect.js';
import { codeOf, PacketCode } from '../../wire/frame.js';
import { checkNotStray } from '../../wire/framer.js';
import { readProperties } from '../../wire/properties.js';
import type { ConnectProperties } from '../../wire/property-table.js';
import { CloseError } from '../../hooks/close-reason.js';
import type { RelayContext } from '../context.js';
import { type AckTimes, type BrokerSession, trackerOf } from '../../hooks/built-in-access.js';
import type { Client, Denial, Direction } from '../../hooks/handler.js';
import { AckSampler } from '../link/ack-sampler.js';
import { KeepAlive } from './keep-alive.js';
import type { Link, Step } from '../link/link.js';
import { MessageFlow } from './message-flow.js';
import { ProxyUnsubscribes } from './proxy-unsubscribes.js';
import { PublishRate } from './publish-rate.js';
import { RenewalFlow } from './renewal-flow.js';
import { SubscriptionFlow } from './subscription-flow.js';

/** What the client and the broker agreed on in the CONNECT and the CONNACK. */
export interface SessionParameters {
  /** In seconds. */
  readonly keepalive: number;
  /** Whether the broker keeps the session after this connection ends. */
  readonly isPersistent: boolean;
  /** The Topic Alias Maximum of each direction's receiver, if it stated one. */
  readonly topicAliasMaximum: Readonly<Record<Direction, number | undefined>>;
  /** The client's Authentication Method, if the proxy has taken it over from the broker. */
  readonly proxyAuthMethod: string | undefined;
}

export function negotiatedParameters(
  connect: Connect,
  connack: Connack,
  proxyAuthMethod: string | undefined,
): SessionParameters {
  const requested: ConnectProperties = readProperties(connect.properties);
  const expiry = connack.sessionExpiryInterval ?? requested.sessionExpiryInterval ?? 0;
  return {
    keepalive: connack.serverKeepAlive ?? connect.keepalive,
    isPersistent: connect.version === 5 ? expiry > 0 : !connect.clean,
    topicAliasMaximum: { uplink: connack.topicAliasMaximum, downlink: requested.topicAliasMaximum },
    proxyAuthMethod,
  };
}

export interface SessionOwner {
  /** Whether the proxy may still send packets of its own. */
  readonly maySend: boolean;
  /** A side has sent DISCONNECT, which is `link.packet`. */
  disconnectReceived(link: Link): void;
  fail(error: CloseError): void;
}

/** Routes the packets of an accepted connection, by passing each one to the flow that handles its type. */
export class Session implements BrokerSession {
  readonly isPersistent: boolean;
  readonly keepAlive: KeepAlive;
  private readonly published: MessageFlow;
  private readonly delivered: MessageFlow;
  private readonly renewals: RenewalFlow | undefined;
  private subscribes: SubscriptionFlow | undefined;
  private unsubscribes: SubscriptionFlow | undefined;
  private lazyProxyUnsubscribes: ProxyUnsubscribes | undefined;
  private rate: PublishRate | undefined;

  constructor(
    private readonly uplink: Link,
    private readonly client: Client,
    private readonly context: RelayContext,
    private readonly owner: SessionOwner,
    parameters: SessionParameters,
  ) {
    this.isPersistent = parameters.isPersistent;
    this.keepAlive = new KeepAlive(uplink, parameters.keepalive * 1000, owner);
    this.published = new MessageFlow(uplink, client, context, parameters.topicAliasMaximum.uplink);
    this.delivered = new MessageFlow(uplink.reverse, client, context, parameters.topicAliasMaximum.downlink);
    this.rate = PublishRate.of(client, context);
    if (parameters.proxyAuthMethod !== undefined && context.hooks.authRenew.active)
      this.renewals = new RenewalFlow(parameters.proxyAuthMethod, uplink, client, context);
  }

  /** An estimate of the memory taken by the state that the client has built up. */
  get retainedBytes(): number {
    const parts = [
      this.published,
      this.delivered,
      this.subscribes,
      this.unsubscribes,
      this.lazyProxyUnsubscribes,
      trackerOf(this.client),
    ];
    return parts.reduce((sum, part) => sum + (part?.retainedBytes ?? 0), 0);
  }

  get unacknowledgedSince(): number | undefined {
    return this.uplink.ackSampler?.pendingSince;
  }

  sampleAcks(times: AckTimes): void {
    this.uplink.ackSampler = new AckSampler(this.uplink.reverse, times);
  }

  private get proxyUnsubscribes(): ProxyUnsubscribes {
    return (this.lazyProxyUnsubscribes ??= new ProxyUnsubscribes(
      this.uplink,
      this.client,
      this.context.hooks,
    ));
  }

  route(link: Link): Step {
    const code = codeOf(link.packet);
    if (code !== PacketCode.publish) return this.routeControl(link, code);
    const isUplink = link === this.uplink;
    const flow = isUplink ? this.published : this.delivered;
    const wait = isUplink ? this.rate?.admit() : this.renewals?.accepted;
    return wait ? this.publishAfter(wait, flow) : flow.routePublish();
  }

  unsubscribe(brokerFilter: string, denial: Denial, onAnswer: () => void): void {
    if (!this.owner.maySend) return;
    this.proxyUnsubscribes.send(brokerFilter, denial, onAnswer);
    this.context.hooks.reportDenial(this.client, denial.action, denial.topic, denial);
  }

  /** Removes the publish rate limit, so that packets that were already read are processed at full speed. */
  removeRateLimit(): void {
    this.rate?.release();
    this.rate = undefined;
  }

  stop(): void {
    this.keepAlive.stop();
    this.subscribes?.stop();
    this.unsubscribes?.stop();
    this.removeRateLimit();
  }

  private async publishAfter(wait: Promise<void>, flow: MessageFlow): Promise<void> {
    await wait;
    if (!this.uplink.isStopped) await flow.routePublish();
  }

  private routeControl(link: Link, code: number): Step {
    const isUplink = link === this.uplink;
    if (!isUplink) this.uplink.ackSampler?.received(link.packet);
    switch (code) {
      case PacketCode.puback:
      case PacketCode.pubrec:
      case PacketCode.pubcomp:
        (isUplink ? this.delivered : this.published).routeAck();
        return undefined;
      case PacketCode.pubrel:
        (isUplink ? this.published : this.delivered).routePubrel();
        return undefined;
      case PacketCode.disconnect:
        this.owner.disconnectReceived(link);
        link.forward();
        return undefined;
      default:
        checkNotStray(link.packet.buffer, link.packet.start, link.packet.end);
        if (isUplink) return this.routeRequest(code);
        this.routeResponse(link, code);
        return undefined;
    }
  }

  private routeRequest(code: number): Step {
    switch (code) {
      case PacketCode.subscribe:
        return (this.subscribes ??= this.newFlow('subscribe')).routeRequest();
      case PacketCode.unsubscribe:
        return (this.unsubscribes ??= this.newFlow('unsubscribe')).routeRequest();
      case PacketCode.connect:
        throw new CloseError('protocol-error', 'client', 'the client sent a second CONNECT');
      default:
        if (code === PacketCode.auth && this.renewals) return this.renewals.routeAuth();
        this.uplink.forward();
        return undefined;
    }
  }

  private newFlow(action: 'subscribe' | 'unsubscribe'): SubscriptionFlow {
    return new SubscriptionFlow(action, this.uplink, this.client, this.context, this.owner, (filters) =>
      this.proxyUnsubscribes.sendForDenied(filters),
    );
  }

  private routeResponse(downlink: Link, code: number): void {
    if (code === PacketCode.unsuback && this.lazyProxyUnsubscribes?.absorbUnsuback()) return;
    if (code === PacketCode.suback && this.subscribes) this.subscribes.routeResponse();
    else if (code === PacketCode.unsuback && this.unsubscribes) this.unsubscribes.routeResponse();
    else if (code === PacketCode.pingresp) this.keepAlive.routePingresp();
    else downlink.forward();
  }
}
