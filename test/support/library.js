import { createProxy } from '../../dist/lib/index.js';
import { Recording } from './waiting.js';

/** A proxy in this process, on one free port. `closes` and `denials` record its observers' events. */
export async function startLibrary(t, target, { handlers = [], listener, ...options } = {}) {
  const closes = new Recording();
  const denials = new Recording();
  const connects = new Recording();
  const closed = (source, reason) => closes.add({ ...reason, id: source.id, address: source.address });
  const recorder = {
    connect: connects.add,
    disconnect: closed,
    rejection: closed,
    denial: (_client, denial) => denials.add(denial),
    hookFailure() {},
  };
  const proxy = createProxy({
    target,
    listeners: [{ url: 'mqtt://127.0.0.1:0', ...listener }],
    handlers: [...handlers, recorder],
    ...options,
  });
  const [url] = await proxy.listen();
  t.after(() => proxy.close(0));
  return { proxy, url, port: Number(new URL(url).port), closes, denials, connects };
}
