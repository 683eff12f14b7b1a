import { CloseError, type Side } from '../../hooks/close-reason.js';
import { shrinkToFit } from '../../wire/fit.js';
import { frameOf, typeOf } from '../../wire/frame.js';

/** The largest packets on one link. */
export class SizeLimits {
  /** What the sender may send. */
  sender = 0;
  /** What is taken whole with no more ado. A larger packet is streamed, or falls under the budget. */
  usual = 0;
  /** What the receiver accepts. */
  receiver = Infinity;
  /** The same, if the sender was told a higher limit and so cannot keep to it. */
  enforced = Infinity;

  /** The packet, cut down to what the receiver accepts (MQTT-3.1.2-24), or the error that ends the connection. */
  fit(packet: Buffer, receiver: Side): Buffer | CloseError {
    if (packet.length <= this.receiver) return packet;
    const frame = frameOf(packet);
    const message = `a ${typeOf(frame).toUpperCase()} has ${packet.length} bytes, and the ${receiver} accepts ${this.receiver}`;
    return shrinkToFit(frame, this.receiver) ?? new CloseError('packet-too-large', 'proxy', message);
  }

  oversizeError(sender: Side, size: number): CloseError {
    const message = `the ${sender} declared a packet of ${size} bytes; the limit is ${this.sender}`;
    return new CloseError('packet-too-large', sender, message);
  }
}
