// Defines all of the proxy's own metrics. Dashboards and alerts depend on these names; docs/metrics.md lists them.

import type { MqttProxy, TrafficCount } from '../api.js';
import { queueStats } from '../queue/stats.js';
import { reloadResults } from '../support/reloading.js';
import type { BrokerMonitor } from './brokers.js';
import type { EventCounters } from './counters.js';
import type { Family, Sample } from './family.js';
import { PACKET_TYPES } from './known-series.js';
import type { Throttling } from './throttling.js';
import type { TopicCounters } from './topic-counters.js';

export interface MetricSources {
  readonly proxy: Pick<MqttProxy, 'clients' | 'traffic' | 'buffered'>;
  readonly counters: EventCounters;
  readonly brokerMonitor: BrokerMonitor;
  readonly throttling: Throttling;
  readonly topics?: TopicCounters | undefined;
  readonly logins?:
    { readonly rows: readonly { method: string; result: string; count: number }[] } | undefined;
  /** `expiresAt` is in Unix milliseconds. */
  readonly tls?: { expiries(): readonly { kind: string; expiresAt: number }[] } | undefined;
  readonly logSink: { readonly dropped: number };
  readonly spool?: { readonly dropped: number } | undefined;
  readonly rules?: { matches(): { name: string | undefined; place: string; count: number }[] } | undefined;
  readonly memory?: { readonly refusal: string | undefined } | undefined;
  readonly version: string;
}

function counter(name: string, help: string, values: Sample[]): Family {
  return { name, type: 'counter', help, values };
}

function gauge(name: string, help: string, values: Sample[]): Family {
  return { name, type: 'gauge', help, values };
}

function histogram(name: string, help: string, samples: (name: string) => Sample[]): Family {
  return { name, type: 'histogram', help, values: samples(name) };
}

function single(value: number): Sample[] {
  return [{ value, labels: {} }];
}

export async function readFamilies(sources: MetricSources): Promise<Family[]> {
  // The brokers come first, because checking them takes time and the other values should be fresh.
  const ofBrokers = await brokerFamilies(sources);
  return [
    ...connectionFamilies(sources),
    ...trafficFamilies(sources),
    ...ofBrokers,
    ...checkFamilies(sources),
    ...fileFamilies(sources),
    ...processFamilies(sources),
  ];
}

function connectionFamilies({ proxy, counters, throttling }: MetricSources): Family[] {
  return [
    gauge('mproxy_connections_open', 'Open connections that have sent CONNECT.', single(proxy.clients.size)),
    counter(
      'mproxy_connections_accepted_total',
      'Clients that the broker accepted.',
      single(counters.accepted),
    ),
    counter(
      'mproxy_connections_closed_total',
      'Connections that ended after CONNECT.',
      counters.closes.samples(),
    ),
    counter(
      'mproxy_connections_rejected_total',
      'Connections that ended before CONNECT.',
      counters.rejections.samples(),
    ),
    counter(
      'mproxy_throttled_total',
      'Messages and connections that a limit delayed or refused.',
      Object.entries(throttling.counts).map(([limit, value]) => ({ value, labels: { limit } })),
    ),
    gauge(
      'mproxy_queue_waiting',
      'Clients that are waiting in a queue.',
      Object.entries(queueStats).map(([queue, { waiting }]) => ({ value: waiting, labels: { queue } })),
    ),
    counter(
      'mproxy_queue_turned_away_total',
      'Clients that a queue refused or gave up on.',
      Object.entries(queueStats).flatMap(([queue, { turnedAway }]) =>
        Object.entries(turnedAway).map(([reason, value]) => ({ value, labels: { queue, reason } })),
      ),
    ),
  ];
}

/** Adds a count of 0 for each legal type of packet that has not been seen yet. */
function withUnseenTypes(counts: readonly TrafficCount[]): TrafficCount[] {
  const unseen = (['uplink', 'downlink'] as const).flatMap((direction) =>
    PACKET_TYPES[direction]
      .filter((type) => !counts.some((count) => count.direction === direction && count.type === type))
      .map((type) => ({ direction, type, packets: 0, bytes: 0 })),
  );
  return [...counts, ...unseen];
}

function trafficFamilies({ proxy, topics }: MetricSources): Family[] {
  const counts = withUnseenTypes(proxy.traffic());
  const byType = (unit: 'packets' | 'bytes'): Sample[] =>
    counts.map((count) => ({ value: count[unit], labels: { direction: count.direction, type: count.type } }));
  const byFilter = (unit: 'messages' | 'bytes'): Sample[] =>
    Object.values(topics?.counts ?? {})
      .flat()
      .map((count) => ({ value: count[unit], labels: { filter: count.filter, direction: count.direction } }));
  return [
    counter('mproxy_packets_total', 'MQTT packets, whether or not they were forwarded.', byType('packets')),
    counter('mproxy_packet_bytes_total', 'Bytes in those packets.', byType('bytes')),
    counter(
      'mproxy_topic_messages_total',
      'Forwarded messages that match a filter of MPROXY_METRICS_TOPICS.',
      byFilter('messages'),
    ),
    counter('mproxy_topic_bytes_total', 'Bytes in the packets of those messages.', byFilter('bytes')),
  ];
}

async function brokerFamilies({ brokerMonitor, counters }: MetricSources): Promise<Family[]> {
  const brokers = await brokerMonitor.read();
  const byTarget = (field: 'isUp' | 'refusesCredentials' | 'connections'): Sample[] =>
    brokers
      .filter((broker) => broker[field] !== undefined)
      .map((broker) => ({ value: Number(broker[field]), labels: { target: broker.target } }));
  return [
    gauge('mproxy_broker_up', '1 if the broker can be reached and accepts clients.', byTarget('isUp')),
    gauge(
      'mproxy_broker_credentials_refused',
      "1 while the broker refuses the proxy's own credentials.",
      byTarget('refusesCredentials'),
    ),
    gauge(
      'mproxy_broker_connections',
      'Open connections that the broker has accepted.',
      byTarget('connections'),
    ),
    histogram(
      'mproxy_broker_connect_duration_seconds',
      'Time from dialling the broker to its CONNACK.',
      (name) => counters.brokerConnects.samples(name),
    ),
    histogram(
      'mproxy_broker_ack_duration_seconds',
      'Time until the broker answered a sampled request.',
      (name) => brokerMonitor.ackTimes.samples(name),
    ),
    gauge(
      'mproxy_broker_oldest_unacknowledged_seconds',
      'Age of the oldest sampled request that the broker has not answered.',
      single(Math.max(...brokers.map(({ longestWait }) => longestWait)) / 1000),
    ),
  ];
}

function checkFamilies({ counters, logins, rules }: MetricSources): Family[] {
  return [
    counter(
      'mproxy_logins_total',
      'Logins that the built-in methods checked.',
      (logins?.rows ?? []).map(({ method, result, count }) => ({ value: count, labels: { method, result } })),
    ),
    counter('mproxy_denials_total', 'Client actions that a gate denied.', counters.denials.samples()),
    counter(
      'mproxy_rule_matches_total',
      'How often each rule of the rules file applied.',
      (rules?.matches() ?? []).map(({ name = '', place, count }) => ({
        value: count,
        labels: { rule: name, place },
      })),
    ),
    counter(
      'mproxy_hook_failures_total',
      'Gates that failed, and observers that threw.',
      counters.hookFailures.samples(),
    ),
    histogram('mproxy_gate_duration_seconds', 'Time until an async gate gave its verdict.', (name) =>
      [...counters.gateWaits].flatMap(([gate, waits]) => waits.samples(name, { gate })),
    ),
  ];
}

function fileFamilies({ tls }: MetricSources): Family[] {
  return [
    gauge(
      'mproxy_certificate_expiry_timestamp_seconds',
      'The earliest expiry in a file of certificates or revocation lists.',
      (tls?.expiries() ?? []).map(({ kind, expiresAt }) => ({ value: expiresAt / 1000, labels: { kind } })),
    ),
    gauge(
      'mproxy_config_last_reload_successful',
      '0 while the last good version of a file is in use in place of a broken one.',
      [...reloadResults()].map(([file, isLoaded]) => ({ value: Number(isLoaded), labels: { file } })),
    ),
  ];
}

function processFamilies({ proxy, memory, logSink, spool, version }: MetricSources): Family[] {
  const buffered = proxy.buffered();
  return [
    gauge('mproxy_build_info', 'Always 1; the label is the version.', [{ value: 1, labels: { version } }]),
    gauge(
      'mproxy_buffered_bytes',
      'Bytes buffered for large packets and HTTP bodies.',
      single(buffered.bytes),
    ),
    gauge('mproxy_buffered_limit_bytes', 'The limit on those buffered bytes.', single(buffered.limit)),
    gauge('mproxy_buffered_holders', 'Senders that have a large packet buffered.', single(buffered.holders)),
    gauge(
      'mproxy_buffered_waiters',
      'Senders that are not read until there is room.',
      single(buffered.waiters),
    ),
    gauge(
      'mproxy_memory_pressure',
      '1 while new connections are refused because memory is short.',
      single(memory?.refusal === undefined ? 0 : 1),
    ),
    counter(
      'mproxy_log_lines_dropped_total',
      'Log lines dropped because the output could not keep up.',
      single(logSink.dropped),
    ),
    counter(
      'mproxy_capture_packets_dropped_total',
      'Packets that the capture lacks because the disk was slow or full.',
      single(spool?.dropped ?? 0),
    ),
  ];
}
