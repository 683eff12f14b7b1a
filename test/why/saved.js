// Saves a capture from a live inspector, and opens it again in this process.

import { why } from '../../dist/lib/inspector/analysis/explain/why.js';
import { OpenedCapture } from '../../dist/lib/inspector/opened-capture.js';
import { PayloadDecoder } from '../../dist/lib/payload/decoder.js';

export async function save({ api }, query = '') {
  return Buffer.from(await (await fetch(`${api}/capture.pcapng?${query}`)).arrayBuffer());
}

export async function reopen(files, query = '') {
  const capture = new OpenedCapture({
    bufferSize: 16 << 20,
    decoder: new PayloadDecoder(),
    query: new URLSearchParams(query),
  });
  const sources = [files].flat().map((bytes, index) => ({
    name: `saved${index}`,
    size: bytes.length,
    async *open() {
      yield bytes;
    },
  }));
  await capture.read(sources);
  return capture;
}

/** Asks a live recorder as of `time`, and without the pauses in which `why` waits for a message that is in transit. */
export function askSettled(recorder, topic, client, time = recorder.now()) {
  return why(
    Object.create(recorder, { isLive: { value: false }, now: { value: () => time } }),
    topic,
    client,
  );
}
