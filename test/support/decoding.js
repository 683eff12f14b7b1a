import { PayloadDecoder } from '../../dist/lib/payload/decoder.js';
import { ProtoTypes } from '../../dist/lib/payload/protobuf.js';
import { CostMeter } from '../../dist/lib/payload/cost-meter.js';
import { FORMATS, PROTO } from './costly.js';

/**
 * A new decoder for the topics of costly.js. Each result also has the `steps` that decoding took, and its `size` as
 * JSON.
 */
export function countingDecoder() {
  const decoder = new PayloadDecoder((topic) => FORMATS[topic], new ProtoTypes(['many.proto'], () => PROTO));
  return (topic, payload) => {
    const work = new CostMeter();
    const decoded = decoder.decode({ topic, payload: Buffer.from(payload) }, undefined, undefined, work);
    return { ...decoded, steps: work.steps, size: JSON.stringify(decoded?.value ?? '').length };
  };
}
