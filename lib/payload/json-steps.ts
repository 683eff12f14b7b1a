// Estimates the cost of JSON.parse in steps (see cost-meter.ts) by scanning the text first, since a parse cannot be
// interrupted.

const STEPS = { value: 4, text: 16, container: 36, newKey: 95, numberKey: 50 };
/** Up to this size, a flat cost per byte is accurate enough and avoids the scan. */
const SMALL = { size: 32 * 1024, stepsPerByte: 20 };
const QUOTE = 0x22;
const BACKSLASH = 0x5c;
const COMMA = 0x2c;
const COLON = 0x3a;
// `[` and `]` differ from `{` and `}` only in this bit, so one comparison matches both.
const BRACE_BIT = 0x20;
const OPENING_BRACE = 0x7b;
const CLOSING_BRACE = 0x7d;
const REMEMBERED_SHAPES = 4096;
const HASH_PRIME = 0x01000193;

export interface JsonMeasure {
  readonly steps: number;
  readonly depth: number;
}

function depthOf(json: Uint8Array): number {
  let depth = 0;
  let deepest = 0;
  let isInString = false;
  for (let at = 0; at < json.length; at++) {
    const byte = json[at] ?? 0;
    if (byte === QUOTE) isInString = !isInString;
    else if (isInString) at += byte === BACKSLASH ? 1 : 0;
    else if ((byte | BRACE_BIT) === CLOSING_BRACE) depth--;
    else if ((byte | BRACE_BIT) === OPENING_BRACE && ++depth > deepest) deepest = depth;
  }
  return deepest;
}

/**
 * V8 is fast with objects that have the same keys in the same order, and ten times slower for each new shape. So
 * `shape` is a running hash of the current object's keys, and a key costs extra unless that hash is in `seen`.
 */
function scan(json: Uint8Array): JsonMeasure {
  const seen = new Int32Array(REMEMBERED_SHAPES);
  const outerShapes = new Int32Array(256);
  let steps = json.length;
  let depth = 0;
  let deepest = 0;
  let shape = 1;
  let textStart = 0;
  let textEnd = 0;
  for (let at = 0; at < json.length; at++) {
    const byte = json[at] ?? 0;
    if (byte === COMMA) steps += STEPS.value;
    else if (byte === QUOTE) {
      steps += STEPS.text;
      for (textStart = ++at; at < json.length && json[at] !== QUOTE;) at += json[at] === BACKSLASH ? 2 : 1;
      textEnd = at;
    } else if (byte === COLON && textStart > 0) {
      const first = json[textStart] ?? 0;
      for (; textStart <= textEnd; textStart++) shape = Math.imul(shape ^ (json[textStart] ?? 0), HASH_PRIME);
      const slot = (shape ^ (shape >>> 16)) & (REMEMBERED_SHAPES - 1);
      steps += (seen[slot] === shape ? 0 : STEPS.newKey) - STEPS.text;
      if ((first >= 0x30 && first <= 0x39) || first === BACKSLASH) steps += STEPS.numberKey;
      seen[slot] = shape;
      textStart = 0;
    } else if ((byte | BRACE_BIT) === OPENING_BRACE) {
      steps += STEPS.container;
      outerShapes[depth & 0xff] = shape;
      shape = 1;
      if (++depth > deepest) deepest = depth;
    } else if ((byte | BRACE_BIT) === CLOSING_BRACE) shape = outerShapes[--depth & 0xff] ?? 1;
  }
  return { steps, depth: deepest };
}

/**
 * Measures cost and nesting depth. The depth may be reported as 0 if the text is too short to nest deeper than
 * `safeDepth`.
 */
export function measureJson(json: Uint8Array, safeDepth = Infinity): JsonMeasure {
  if (json.length > SMALL.size) return scan(json);
  return { steps: json.length * SMALL.stepsPerByte, depth: json.length > safeDepth ? depthOf(json) : 0 };
}
