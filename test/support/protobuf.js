// A hand-written Protobuf encoder, so that the decoders' tests use none of the code under test.

function varint(value) {
  const bytes = [];
  let rest = BigInt.asUintN(64, BigInt(value));
  for (; rest > 127n; rest >>= 7n) bytes.push(Number(rest & 127n) | 128);
  return Buffer.of(...bytes, Number(rest));
}

/** `message([1, 7], [2, 'text'], [3, message(…)], [4, { float: 1.5 }])` */
export function message(...fields) {
  const encode = ([number, value]) => {
    if (typeof value === 'number' || typeof value === 'bigint') return [varint(number << 3), varint(value)];
    if (value.float !== undefined)
      return [varint((number << 3) | 5), Buffer.from(Float32Array.of(value.float).buffer)];
    return [varint((number << 3) | 2), varint(Buffer.byteLength(value)), Buffer.from(value)];
  };
  return Buffer.concat(fields.flatMap(encode));
}

/** A Sparkplug B payload. Each metric is a list of fields. */
export function sparkplug(seq, ...metrics) {
  return message(
    ...metrics.map((fields) => [2, message(...fields)]),
    ...(seq === undefined ? [] : [[3, seq]]),
  );
}
