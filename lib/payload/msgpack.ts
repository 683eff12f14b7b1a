// Decodes MessagePack. This is the only file that uses @msgpack/msgpack's internals, and is why package.json pins
// it.

import { lazily, msgpack, requireInternals } from './libraries.js';
import { numberKeySteps, plainKey, type PlainValue, plainValue } from './plain-value.js';
import { CostMeter } from './cost-meter.js';

const STEPS = { item: 12, other: 40, extension: 120, list: 80, key: 30 };

/** The decoder's private methods. They are wrapped to count steps, since the library has no overall limit. */
interface DecoderInternals {
  readHeadByte: () => number;
  pushArrayState: (size: number) => void;
}

function decodeCounting(bytes: Buffer, work: CostMeter): PlainValue {
  let previousKey = '';
  const decoder = new (msgpack().Decoder)({
    useBigInt64: true,
    mapKeyConverter(key): string {
      const name = plainKey(plainValue(key, work), work);
      work.spend(STEPS.key + numberKeySteps(name, previousKey));
      return (previousKey = name);
    },
  });
  const inner = decoder as unknown as DecoderInternals;
  const read = inner.readHeadByte.bind(inner);
  const push = inner.pushArrayState.bind(inner);
  inner.readHeadByte = (): number => {
    const head = read();
    // These bytes start a map.
    if (head >> 4 === 0x8 || head === 0xde || head === 0xdf) previousKey = '';
    const isScalar = head < 0x80 || head >= 0xe0 || (head >= 0xca && head <= 0xd3);
    const isExtension = (head >= 0xc7 && head <= 0xc9) || (head >= 0xd4 && head <= 0xd8);
    work.spend(isScalar ? STEPS.item : isExtension ? STEPS.extension : STEPS.other);
    return head;
  };
  // The library allocates each array at its declared length and limits them only singly, so nested arrays could
  // take gigabytes.
  let declared = 0;
  inner.pushArrayState = (size): void => {
    if ((declared += size) > bytes.length) throw new Error('it declares more items than it has bytes');
    work.spend(STEPS.list);
    push(size);
  };
  return plainValue(decoder.decode(bytes), work);
}

/** Checks once that the library still calls the wrapped methods. Otherwise it would decode with no limit. */
const checkedDecode = lazily(() => {
  requireInternals('@msgpack/msgpack', () => {
    const list = Buffer.of(0x91, 0x01);
    const counted = new CostMeter();
    const uncounted = new CostMeter();
    decodeCounting(list, counted);
    plainValue([1], uncounted);
    return counted.steps - uncounted.steps === STEPS.other + STEPS.list + STEPS.item;
  });
  return decodeCounting;
});

export function decodeMsgpack(bytes: Buffer, work: CostMeter): PlainValue {
  return checkedDecode()(bytes, work);
}
