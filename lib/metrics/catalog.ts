// Defines all of the proxy's own metrics. Dashboards and alerts depend on these names; docs/metrics.md lists them.

import type { MqttProxy } from '../api.js';
import { queueStats } from '../queue/stats.js';
import type { Family, Sample } from './family.js';
import type { EventCounters } from './counters.js';

export interface MetricSources {
  readonly proxy: Pick<MqttProxy, 'clients' | 'traffic' | 'buffered'>;
  readonly counters: EventCounters;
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

export function readFamilies(sources: MetricSources): Family[] {
  const { proxy, counters, logSink, spool, rules, memory, version } = sources;
  const counts = proxy.traffic();
  const buffered = proxy.buffered();
  const traffic = (unit: 'packets' | 'bytes'): Sample[] =>
    counts.map((count) => ({ value: count[unit], labels: { direction: count.direction, type: count.type } }));

  return [
    gauge('mproxy_build_info', 'Always 1; the label is the version.', [{ value: 1, labels: { version } }]),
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
    counter('mproxy_packets_total', 'MQTT packets, whether or not they were forwarded.', traffic('packets')),
    counter('mproxy_packet_bytes_total', 'Bytes in those packets.', traffic('bytes')),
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
      'mproxy_rule_matches_total',
      'How often each rule of the rules file applied.',
      (rules?.matches() ?? []).map(({ name = '', place, count }) => ({
        value: count,
        labels: { rule: name, place },
      })),
    ),
    counter('mproxy_denials_total', 'Client actions that a gate denied.', counters.denials.samples()),
    counter(
      'mproxy_hook_failures_total',
      'Gates that failed, and observers that threw.',
      counters.hookFailures.samples(),
    ),
    histogram('mproxy_gate_duration_seconds', 'Time until an async gate gave its verdict.', (name) =>
      [...counters.gateWaits].flatMap(([gate, waits]) => waits.samples(name, { gate })),
    ),
    histogram(
      'mproxy_broker_connect_duration_seconds',
      'Time from dialling the broker to its CONNACK.',
      (name) => counters.brokerConnects.samples(name),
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
