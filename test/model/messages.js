// The model's messages are `{ topic, retain, responseTopic, payload: { id, n, padding } }`, where `padding` is a number of
// bytes. This file turns them into packets, and turns both into labels that can be compared.

import { createHash } from 'node:crypto';

/** Text that never repeats, so that a lost, doubled or misplaced piece of a large message shows. */
const FILLER = createHash('shake256', { outputLength: 600_000 }).update('').digest('hex');

export function fillerFor({ id, padding }) {
  return FILLER.slice(id, id + padding);
}

/** The fields of its PUBLISH packet, or of a will. */
export function fieldsOf({ topic, retain = false, responseTopic, payload }) {
  const { id, n, padding } = payload;
  return {
    topic,
    retain,
    payload: JSON.stringify({ id, n, filler: padding && fillerFor(payload) }),
    properties: responseTopic && { responseTopic },
  };
}

export function labelOf({ topic, responseTopic, payload: { id, padding } }) {
  const size = padding ? `, padded with ${padding} bytes` : '';
  return `#${id} on ${topic}${size}${responseTopic ? `, reply to ${responseTopic}` : ''}`;
}

export function labelOfPacket({ topic, properties, payload }) {
  const { id, filler = '' } = JSON.parse(payload);
  const padding = filler === fillerFor({ id, padding: filler.length }) ? filler.length : 'damaged';
  return labelOf({ topic, responseTopic: properties?.responseTopic, payload: { id, padding } });
}
