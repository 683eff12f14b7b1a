// A bad network for testing firmware. The topic that a message is delivered on decides what happens to it.
//
//   mproxy --target localhost:1883 --mqtt-port 1884 --handlers docs/examples/bad-network.js

import { setTimeout as sleep } from 'node:timers/promises';

/** @type {import('mproxy').Handler} */
export default {
  intercept(_client, { direction, topic, bytes }) {
    if (direction !== 'downlink') return;
    if (topic === 'test/slow') return sleep(300);
    if (topic === 'test/lost') return { drop: 'lost on purpose' };
    if (topic === 'test/twice') return { bytes: Buffer.concat([bytes, bytes]) };
    if (topic === 'test/cut') return { cut: 'cut on purpose', after: 5 };
  },
};
