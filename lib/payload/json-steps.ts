// What JSON.parse will cost, told from the text, since a parse cannot be stopped half way.

import type { Work } from './work.js';

const STEPS = { value: 4, text: 16, container: 36, newKey: 95, numberKey: 50 };
/** Up to this size a flat price is near enough, and spares the scan. */
const SMALL = { size: 1024, stepsPerByte: 8 };
const [QUOTE, BACKSLASH, COMMA, COLON] = [0x22, 0x5c, 0x2c, 0x3a];
const REMEMBERED_SHAPES = 4096;
const HASH_PRIME = 0x01000193;

/** V8 is quick with objects that have the same keys in the same order, and ten times slower with each new shape. */
function structureSteps(json: Uint8Array): number {
  const seen = new Int32Array(REMEMBERED_SHAPES);
  const outerShapes: number[] = [];
  let [steps, shape, withText, textStart] = [0, 1, 0, 0];
  for (let at = 0; at < json.length; at++) {
    const byte = json[at] ?? 0;
    if (byte === COMMA) steps += STEPS.value;
    else if (byte === QUOTE) {
      steps += STEPS.text;
      withText = shape;
      for (textStart = ++at; at < json.length && json[at] !== QUOTE; at++)
        withText = Math.imul(withText ^ (json[json[at] === BACKSLASH ? ++at : at] ?? 0), HASH_PRIME);
    } else if (byte === COLON && textStart > 0) {
      shape = Math.imul(withText ^ (withText >>> 15), HASH_PRIME) + 1;
      const slot = shape >>> 20;
      const first = json[textStart] ?? 0;
      steps += (seen[slot] === shape ? 0 : STEPS.newKey) - STEPS.text;
      if ((first >= 0x30 && first <= 0x39) || first === BACKSLASH) steps += STEPS.numberKey;
      seen[slot] = shape;
      textStart = 0;
      // Brackets and braces differ by one bit.
    } else if ((byte | 0x20) === 0x7b) {
      steps += STEPS.container;
      outerShapes.push(shape);
      shape = 1;
    } else if ((byte | 0x20) === 0x7d) shape = outerShapes.pop() ?? 1;
  }
  return steps;
}

export function spendOnJson(json: Uint8Array, work: Work): void {
  work.spend(json.length * (json.length <= SMALL.size ? SMALL.stepsPerByte : 1));
  if (json.length > SMALL.size) work.spend(structureSteps(json));
}
