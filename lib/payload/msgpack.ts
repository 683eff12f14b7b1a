import { msgpack } from './libraries.js';
import { plainKey, type PlainValue, plainValue } from './plain-value.js';

export function decodeMsgpack(bytes: Buffer): PlainValue {
  const decoder = new (msgpack().Decoder)({
    useBigInt64: true,
    mapKeyConverter: (key): string => plainKey(plainValue(key)),
  });
  // It allocates each list at its declared length, and limits only one at a time, so nested ones could take gigabytes.
  const inner = decoder as unknown as { pushArrayState(size: number): void };
  const push = inner.pushArrayState.bind(inner);
  let declared = 0;
  inner.pushArrayState = (size): void => {
    if ((declared += size) > bytes.length) throw new Error('it declares more items than it has bytes');
    push(size);
  };
  return plainValue(decoder.decode(bytes));
}
