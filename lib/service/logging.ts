// Creates the handlers that write the log, and applies changes of the log settings to the running proxy.

import { isDeepStrictEqual } from 'node:util';
import type { Handler } from '../api.js';
import type { LiveSettings, SettingSources, WatchedSettings } from '../config/env-file-watch.js';
import { logsPackets, traceWarning } from '../config/tracing.js';
import { connectionLog } from '../handlers/connection-log.js';
import type { PacketLogOptions } from '../handlers/packet-log.js';
import type { Log } from '../log/log.js';
import type { RelayingProxy } from '../proxy/proxy.js';

export interface Logging {
  readonly handlers: readonly Handler[];
  start(proxy: RelayingProxy): void;
}

function logFieldsOf(settings: LiveSettings): object {
  const { LOG_LEVEL, LOG_CLIENTS, LOG_TOPICS, LOG_PAYLOAD_BYTES } = settings;
  return { logLevel: LOG_LEVEL, clients: LOG_CLIENTS, topics: LOG_TOPICS, payloadBytes: LOG_PAYLOAD_BYTES };
}

export async function loggingFor(
  initial: LiveSettings,
  { logger, sink, writePacket }: Log,
  sources: SettingSources | undefined,
  watched: WatchedSettings | undefined,
): Promise<Logging> {
  // Packet lines, and the lines that say which packets are logged, do not depend on the level.
  const unfiltered = logger.child({}, { level: 'debug' });
  const shed = sink.shedsPacketLine.bind(sink);
  let applied = initial;
  let packetOptions = packetOptionsOf(initial);

  function packetOptionsOf(settings: LiveSettings): PacketLogOptions | undefined {
    if (!logsPackets(settings, sources)) return undefined;
    const { LOG_PAYLOAD_BYTES: payloadBytes, LOG_TOPICS: topics, LOG_CLIENTS: clients } = settings;
    return { logger: unfiltered, payloadBytes, topics, clients, shed, writeFields: writePacket };
  }

  function apply(settings: LiveSettings, proxy: RelayingProxy): void {
    const fields = logFieldsOf(settings);
    if (isDeepStrictEqual(fields, logFieldsOf(applied))) return;
    if (settings.LOG_LEVEL !== 'silent' || applied.LOG_LEVEL !== 'silent')
      unfiltered.info(fields, 'log settings changed');
    applied = settings;
    logger.level = settings.LOG_LEVEL;
    packetOptions = packetOptionsOf(settings);
    proxy.updateObservation();
    const warning = traceWarning(settings, sources);
    if (warning && !packetOptions) logger.warn(warning);
  }

  const handlers = [connectionLog({ logger })];
  if (packetOptions ?? watched)
    handlers.push((await import('../handlers/packet-log.js')).adjustablePacketLog(() => packetOptions));
  return {
    handlers,
    start(proxy): void {
      const note = traceWarning(initial, sources);
      if (note && packetOptions) unfiltered.warn({ ...logFieldsOf(initial), note }, 'tracing');
      else if (note) logger.warn(note);
      if (!watched) return;
      watched.onReload(() => {
        apply(watched.current, proxy);
      });
      // A file may have changed while the proxy was starting.
      apply(watched.current, proxy);
    },
  };
}
