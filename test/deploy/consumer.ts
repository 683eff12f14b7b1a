// A user's program. package.check.js compiles and runs it against the installed package.

import { createProxy, type Handler, type Message } from 'mproxy';

const readOnly: Handler = {
  authPublish: (client, message) => client.username === 'admin' || message.payload.length === 0,
};

// @ts-expect-error -- the error disappears if the package's types have become `any`
export const topic: Message['topic'] = 0;

const proxy = createProxy({
  listeners: [{ url: 'mqtt://127.0.0.1:0' }],
  target: process.argv[2],
  handlers: [readOnly],
});
const [url] = await proxy.listen();
console.log(url);
