// The soak's handler module. Its gates are async and take varying times.

import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';

let calls = 0;
const dawdle = () => (++calls % 20 === 0 ? sleep(2) : nextTurn());

export default {
  authPublish: dawdle,
  authDeliver: (_client, { topic }) => dawdle().then(() => !topic.endsWith('/hidden')),
};
