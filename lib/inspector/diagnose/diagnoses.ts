import { LRUCache } from 'lru-cache';
import type { Logger } from '../../support/logger.js';
import { Throttle } from '../../support/throttle.js';
import type { Origin } from '../record/history.js';
import type { Diagnosis, DiagnosisCode } from '../schema.js';

const MAX_DIAGNOSES = 500;
const MAX_CHARACTERS = 1024 * 1024;
const LOG_WINDOW = 60_000;
const LOG_LINES_PER_WINDOW = 20;

const ADVICE: Record<DiagnosisCode, string> = {
  'client-id-conflict':
    'A broker keeps one connection for each id. Give every device its own, such as its serial number.',
  'reconnect-loop': 'Mend the cause of the closes, and make the device wait longer after each failure.',
  'keepalive-missed':
    'The device may be asleep, stuck in a blocking call or cut off. Keep its MQTT loop running, or raise its keep-alive.',
  'json-cut-short':
    "Subscribers cannot parse it. Enlarge the device's JSON buffer or its MQTT packet buffer.",
  'json-ends-in-nul':
    "Most JSON parsers refuse that. Publish the string's length, not the buffer's: strlen, not sizeof.",
  unacknowledged:
    'A sender stops once too many messages are in flight. Look for a stalled or overloaded receiver.',
  'version-refused': 'Set the client to a version that the broker speaks, or upgrade the broker.',
};

interface Finding {
  readonly code: DiagnosisCode;
  readonly clientId: string;
  readonly connection: number;
  readonly topic: string | undefined;
  readonly message: string;
  readonly count: number;
  readonly firstSeen: number;
  readonly lastSeen: number;
  readonly lastLogged: number;
}

/** Tells devices apart across their connections, as far as that can be done. */
export function deviceKey({ clientId, address }: Origin): string {
  return clientId === '' ? `at ${address}` : `id ${clientId}`;
}

/** The latest findings: one for each device and code, with a count. */
export class Diagnoses {
  private readonly findings = new LRUCache<string, Finding>({
    max: MAX_DIAGNOSES,
    maxSize: MAX_CHARACTERS,
    sizeCalculation: ({ topic = '', message }, key): number => key.length + topic.length + message.length,
  });
  private readonly logThrottle = new Throttle(LOG_LINES_PER_WINDOW, LOG_WINDOW);

  constructor(private readonly logger: Logger) {}

  get size(): number {
    return this.findings.size;
  }

  report(code: DiagnosisCode, origin: Origin, message: string, topic?: string): void {
    const key = `${code} ${deviceKey(origin)}`;
    const now = Date.now();
    const { count = 0, firstSeen = now, lastLogged = -Infinity } = this.findings.get(key) ?? {};
    const { clientId, connection } = origin;
    const isLogged = now - lastLogged >= LOG_WINDOW && this.logThrottle.allows();
    if (isLogged) {
      const suppressed = this.logThrottle.takeSuppressed();
      const fields = { connection, clientId, code, topic, reason: message, advice: ADVICE[code], suppressed };
      this.logger.warn(fields, 'diagnosis');
    }
    const times = { firstSeen, lastSeen: now, lastLogged: isLogged ? now : lastLogged };
    this.findings.set(key, { code, clientId, connection, topic, message, count: count + 1, ...times });
  }

  /** The last seen comes first. */
  all(): Diagnosis[] {
    return Array.from(this.findings.values(), (finding) => ({
      code: finding.code,
      clientId: finding.clientId,
      connection: finding.connection,
      topic: finding.topic,
      message: finding.message,
      advice: ADVICE[finding.code],
      count: finding.count,
      firstSeen: new Date(finding.firstSeen).toISOString(),
      lastSeen: new Date(finding.lastSeen).toISOString(),
    }));
  }
}
