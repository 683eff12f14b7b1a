// Findings about a message that arrives more than once.

import { isRetry } from '../../../packets/framing.js';
import type { Finding } from '../../schema.js';
import { clientTopic, wasSent } from '../../store/history.js';
import { fromStored } from '../../store/stored-bytes.js';
import { assuming, likely, observed } from '../certainty.js';
import type { Message } from '../model/message.js';
import { formatDuration, listFirstFew, nameOf, quoted } from '../wording.js';
import { matchAssumptions } from './delivery-findings.js';
import type { Device } from './devices.js';
import type { Evidence } from './evidence.js';
import type { Delivery } from './trace.js';

/** How many messages in a row must echo a delivery before that is called a loop. */
const MIN_LOOP_ROUNDS = 10;
/** A client that republishes a message does so within this time. */
const ECHO_MS = 250;

/** Reports that a client got several copies of one message. `deliveries` are those of that message to that client. */
export function duplicateFindings(
  evidence: Evidence,
  { acceptedConnections }: Device,
  deliveries: readonly Delivery[],
): Finding[] {
  // A retained message comes again with each SUBSCRIBE, which is what the client asked for.
  const [first, ...repeats] = deliveries.filter(({ entry, isRetained }) => wasSent(entry) && !isRetained);
  if (!first || repeats.length === 0) return [];
  const { entry, message } = first;
  const copies = `${nameOf(entry.origin)} got the message on ${quoted(clientTopic(entry))} ${repeats.length + 1} times`;
  const assumptions = matchAssumptions(evidence, first);
  if (repeats.every((repeat) => isRetry(fromStored(repeat.entry.bytes.slice(0, 1)))))
    return [
      assuming(
        observed(
          'duplicated',
          `${copies}: the broker sent it again, because it had no acknowledgement. Make the client tolerate copies.`,
        ),
        ...assumptions,
      ),
    ];
  const filters = acceptedConnections
    .find(({ origin }) => origin.connection === entry.origin.connection)
    ?.session.matchingAt(evidence.topic, message.order);
  const cause =
    filters && filters.length > 1
      ? `Its filters ${listFirstFew(filters.map(({ asked, share }) => quoted(share === undefined ? asked : `$share/${share}/${asked}`)))} overlap, and a broker may send a copy for each. Subscribe so that only one matches.`
      : 'Look for overlapping filters, or a bridge that brings the message back.';
  return [
    assuming(
      likely('duplicated', `${copies}. ${cause}`, 'nobody published the same payload around this process'),
      ...assumptions,
    ),
  ];
}

/** Reports that the topic's last messages all have one payload, and that each echoes a delivery to its sender. */
export function loopFindings({ trace, ago }: Evidence, last: Message): Finding[] {
  const newestFirst = trace.deliveries.toReversed();
  const echoes: Message[] = [];
  let next = 0;
  for (const message of trace.messages.toReversed()) {
    const { sender, id, time } = message;
    if (!sender || message.isWill || !trace.isSame(message, last)) break;
    // Each delivery can explain only one message, so the search goes on from the one that was used last.
    let delivery = newestFirst[next];
    while (delivery && (delivery.entry.id > id || delivery.entry.origin.connection !== sender.connection))
      delivery = newestFirst[++next];
    if (!delivery || time - delivery.entry.time > ECHO_MS) break;
    next++;
    echoes.push(message);
  }
  const oldest = echoes.at(-1);
  if (!oldest || echoes.length < MIN_LOOP_ROUNDS) return [];
  const senders = new Set(echoes.flatMap(({ sender }) => (sender ? nameOf(sender) : [])));
  return [
    likely(
      'message-loop',
      `The same payload was published on ${quoted(last.senderTopic)} ${echoes.length} times in ${formatDuration(last.time - oldest.time)}, most recently ${ago(last.time)}. Each time, ${listFirstFew([...senders])} had just received it. Publish to another topic, or subscribe with No Local.`,
      'each publish is a reaction to the delivery before it',
    ),
  ];
}
