/** Literal bytes: hex pairs, and text in single quotes. `hex("30 03 00 01 'a'")` */
export function hex(text) {
  const tokens = text.match(/'[^']*'|\S+/g) ?? [];
  return Buffer.concat(
    tokens.map((token) => {
      if (token.startsWith("'")) return Buffer.from(token.slice(1, -1));
      if (!/^[0-9a-f]{2}$/.test(token)) throw new Error(`not a byte: ${token}`);
      return Buffer.from(token, 'hex');
    }),
  );
}

export function toBytes(value) {
  return typeof value === 'string' ? hex(value) : value;
}

/** Builds a packet from its first byte and its body, without using the code under test. */
export function packet(firstByte, ...parts) {
  const body = Buffer.concat(parts.map(toBytes));
  const header = [firstByte];
  let rest = body.length;
  for (; rest > 127; rest >>= 7) header.push((rest & 127) | 128);
  return Buffer.concat([Buffer.from([...header, rest]), body]);
}

export function uint16(value) {
  return Buffer.of(value >> 8, value & 255);
}

export function string(text) {
  return Buffer.concat([uint16(Buffer.byteLength(text)), Buffer.from(text)]);
}

/** Cuts whole packets off the front of `bytes`: `{ packets, rest }`, each packet `{ type, bytes, body }`. */
export function splitPackets(bytes) {
  const packets = [];
  for (let start = 0; ;) {
    let body = start + 1;
    let length = 0;
    for (let shift = 0, more = true; more; shift += 7) {
      length |= (bytes[body] & 127) << shift;
      more = bytes[body++] > 127;
    }
    if (body + length > bytes.length) return { packets, rest: bytes.subarray(start) };
    const end = body + length;
    packets.push({
      type: bytes[start] >> 4,
      bytes: bytes.subarray(start, end),
      body: bytes.subarray(body, end),
    });
    start = end;
  }
}

/** CONNECT packets by protocol level, with client id `d`, a clean start and a keep-alive of 60 s. */
export const CONNECT = {
  3: "10 0f 00 06 'MQIsdp' 03 02 00 3c 00 01 'd'",
  4: "10 0d 00 04 'MQTT' 04 02 00 3c 00 01 'd'",
  5: "10 0e 00 04 'MQTT' 05 02 00 3c 00 00 01 'd'",
};

export const CONNACK = { 3: '20 02 00 00', 4: '20 02 00 00', 5: '20 03 00 00 00' };
