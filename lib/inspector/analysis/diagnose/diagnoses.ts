// The list of diagnoses: problems that the inspector reports without being asked. The other files here detect
// them.

import { LRUCache } from 'lru-cache';
import type { Logger } from '../../../support/logger.js';
import { Quota } from '../../../support/quota.js';
import type { Clock } from '../../../support/clock.js';
import { isoTime } from '../../../support/times.js';
import type { PacketOrigin } from '../../store/history.js';
import type { Diagnosis, DiagnosisCode } from '../../schema.js';

const MAX_DIAGNOSES = 500;
const MAX_CHARACTERS = 1024 * 1024;
const LOG_WINDOW_MS = 60_000;
const LOG_LINES_PER_WINDOW = 20;

const ADVICE: Record<DiagnosisCode, string> = {
  'client-id-conflict':
    'A broker keeps one connection for each id. Give every device its own id, such as its serial number.',
  'reconnect-loop': 'Fix the cause of the disconnects, and make the device wait longer after each failure.',
  'keepalive-missed':
    'The device may be asleep, stuck in a blocking call or cut off. Keep its MQTT loop running, or raise its keep-alive.',
  'json-cut-short':
    "Subscribers cannot parse it. Enlarge the device's JSON buffer or its MQTT packet buffer.",
  'json-ends-in-nul':
    "Most JSON parsers refuse that. Publish the string's length, not the buffer's: strlen, not sizeof.",
  'json-invalid':
    'Subscribers cannot parse it. JSON has no nan, inf, single quotes or trailing commas: write null, or leave the field out.',
  'invalid-packet': 'Fix the client that sends this packet. The packet list marks its bytes.',
  'tls-failed': 'If that is one of your devices, it cannot connect until this is fixed.',
  'gone-silent': 'Look at the sensor, its power, and the task that publishes.',
  unacknowledged:
    'A sender stops once too many messages are in flight. Look for a stalled or overloaded receiver.',
  'version-refused': 'Set the client to a version that the broker speaks, or upgrade the broker.',
  'filter-near-miss': 'If that topic is the one it waits for, correct the filter or the publisher.',
  'broker-unreachable':
    'Check that the broker runs, and that MPROXY_TARGET names it with the right scheme. Clients retry by themselves.',
  'sparkplug-seq-gap':
    'Hosts will ask for a rebirth. Count once for a node and all its devices, and publish from one thread.',
  'sparkplug-no-birth':
    'Hosts ignore such data. Publish the NBIRTH, and then each DBIRTH, first on every connection.',
  'sparkplug-unknown-alias': 'Hosts cannot tell which metric it is. Declare every metric in the birth.',
  'sparkplug-bdseq':
    "Hosts will ignore the node's death, and show it online for ever. Use one bdSeq for the will and the NBIRTH.",
};

type Device = Pick<PacketOrigin, 'clientId' | 'connection' | 'address'>;
/** A function is used for a message that changes over time, such as one that includes a duration. */
type MessageText = string | ((now: number) => string);

interface Details {
  readonly topic?: string | undefined;
  /** Reports with the same code and subject are merged into one diagnosis. The default subject is the device. */
  readonly subject?: string;
  readonly advice?: string | undefined;
}

interface StoredDiagnosis {
  readonly code: DiagnosisCode;
  readonly clientId: string;
  readonly connection: number;
  readonly topic: string | undefined;
  readonly message: MessageText;
  readonly advice: string;
  readonly count: number;
  readonly firstSeen: number;
  readonly lastSeen: number;
  readonly lastLogged: number;
}

function renderMessage(message: MessageText, now: number): string {
  return typeof message === 'string' ? message : message(now);
}

/** Identifies a device across its connections: by its client id, or by its address if it has none. */
export function deviceKey({ clientId, address }: Device): string {
  return clientId === '' ? `at ${address}` : `id ${clientId}`;
}

/**
 * Keeps the most recent diagnoses, one for each code and subject with a count, and logs them at a limited
 * rate.
 */
export class Diagnoses {
  /** Whether any diagnosis has been dropped to make room. */
  isShortened = false;
  private readonly byKey = new LRUCache<string, StoredDiagnosis>({
    max: MAX_DIAGNOSES,
    maxSize: MAX_CHARACTERS,
    sizeCalculation: ({ topic = '', message }, key): number => key.length + topic.length + message.length,
    dispose: (_diagnosis, _key, reason): void => {
      this.isShortened ||= reason === 'evict';
    },
  });
  private readonly logQuota = new Quota(LOG_LINES_PER_WINDOW, LOG_WINDOW_MS);

  constructor(
    private readonly logger: Logger,
    readonly now: Clock,
  ) {}

  get size(): number {
    return this.byKey.size;
  }

  report(code: DiagnosisCode, origin: Device, message: MessageText, details: Details = {}): void {
    const { topic, subject = deviceKey(origin), advice = ADVICE[code] } = details;
    const key = `${code} ${subject}`;
    const now = this.now();
    const { count = 0, firstSeen = now, lastLogged = -Infinity } = this.byKey.get(key) ?? {};
    const { clientId, connection } = origin;
    const isLogged = now - lastLogged >= LOG_WINDOW_MS && this.logQuota.allows();
    if (isLogged) {
      const suppressed = this.logQuota.takeSuppressed();
      const fields = {
        connection,
        clientId,
        code,
        topic,
        reason: renderMessage(message, now),
        advice,
        suppressed,
      };
      this.logger.warn(fields, 'diagnosis');
    }
    const times = { firstSeen, lastSeen: now, lastLogged: isLogged ? now : lastLogged };
    this.byKey.set(key, {
      code,
      clientId,
      connection,
      topic,
      message,
      advice,
      count: count + 1,
      ...times,
    });
  }

  /** Replaces every diagnosis with those that a saved capture carries, which are oldest first. */
  restore(diagnoses: readonly Diagnosis[]): void {
    this.byKey.clear();
    for (const [index, { topic, firstSeen, lastSeen, ...others }] of diagnoses.entries()) {
      const times = { firstSeen: Date.parse(firstSeen), lastSeen: Date.parse(lastSeen), lastLogged: 0 };
      this.byKey.set(String(index), { ...others, topic, ...times });
    }
  }

  /** Removes a diagnosis that no longer applies. */
  withdraw(code: DiagnosisCode, device: Device): void {
    this.byKey.delete(`${code} ${deviceKey(device)}`);
  }

  /** Most recently seen first. */
  all(): Diagnosis[] {
    return Array.from(this.byKey.values(), (diagnosis) => ({
      code: diagnosis.code,
      clientId: diagnosis.clientId,
      connection: diagnosis.connection,
      topic: diagnosis.topic,
      message: renderMessage(diagnosis.message, this.now()),
      advice: diagnosis.advice,
      count: diagnosis.count,
      firstSeen: isoTime(diagnosis.firstSeen),
      lastSeen: isoTime(diagnosis.lastSeen),
    }));
  }
}
