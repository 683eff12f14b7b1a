// What JSON.parse will cost, told from the text, since a parse cannot be stopped half way.

const STEPS = { value: 4, text: 16, container: 36, newKey: 95, numberKey: 50 };
/** Up to this size a flat price is near enough, and spares the scan. */
const SMALL = { size: 32 * 1024, stepsPerByte: 20 };
const [QUOTE, BACKSLASH, COMMA, COLON] = [0x22, 0x5c, 0x2c, 0x3a];
// A square bracket differs from its brace by this bit alone.
const [BRACE_BIT, OPENING_BRACE, CLOSING_BRACE] = [0x20, 0x7b, 0x7d];
const REMEMBERED_SHAPES = 4096;
const HASH_PRIME = 0x01000193;

export interface JsonMeasure {
  readonly steps: number;
  readonly depth: number;
}

function depthOf(json: Uint8Array): number {
  let [depth, deepest, isInText] = [0, 0, false];
  for (let at = 0; at < json.length; at++) {
    const byte = json[at] ?? 0;
    if (byte === QUOTE) isInText = !isInText;
    else if (isInText) at += byte === BACKSLASH ? 1 : 0;
    else if ((byte | BRACE_BIT) === CLOSING_BRACE) depth--;
    else if ((byte | BRACE_BIT) === OPENING_BRACE && ++depth > deepest) deepest = depth;
  }
  return deepest;
}

/** V8 is quick with objects that have the same keys in the same order, and ten times slower with each new shape. */
function scan(json: Uint8Array): JsonMeasure {
  const seen = new Int32Array(REMEMBERED_SHAPES);
  const outerShapes = new Int32Array(256);
  let [steps, depth, deepest, shape, textStart, textEnd] = [json.length, 0, 0, 1, 0, 0];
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

/** One pass tells both. The depth is left at 0 where the size alone keeps it within `shallow`. */
export function measureJson(json: Uint8Array, shallow = Infinity): JsonMeasure {
  if (json.length > SMALL.size) return scan(json);
  return { steps: json.length * SMALL.stepsPerByte, depth: json.length > shallow ? depthOf(json) : 0 };
}
