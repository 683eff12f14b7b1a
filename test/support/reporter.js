// What `npm test` prints: failures, skips and a summary.

import { inspect } from 'node:util';

export default async function* report(events) {
  for await (const { type, data } of events) {
    const error = data.details?.error;
    if (type === 'test:fail' && error.failureType !== 'subtestsFailed')
      yield `FAILED ${data.name} (${data.file}:${data.line})\n${inspect(error.cause ?? error)}\n\n`;
    else if (type === 'test:pass' && data.skip) yield `skipped ${data.name}: ${data.skip}\n`;
    else if (type === 'test:stderr') yield data.message;
    else if (
      type === 'test:diagnostic' &&
      (data.file === undefined || /^(?:Error|Warning)/.test(data.message))
    )
      yield `${data.message}\n`;
  }
}
