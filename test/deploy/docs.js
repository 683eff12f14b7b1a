import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { CHECKOUT } from './checkout.js';

const PAGE = readFileSync(join(CHECKOUT, 'docs/kubernetes.md'), 'utf8');

/** The shell blocks under a heading of the Kubernetes page, up to the next heading. */
export function commandsUnder(heading) {
  const section = PAGE.split(/^#{2,} /m).find((text) => text.startsWith(`${heading}\n`));
  return [...section.matchAll(/^```sh\n([^`]*)^```$/gm)].map(([, text]) => text);
}

/** The YAML examples of the Kubernetes page whose first line is a comment with this file name. */
export function examples(fileName) {
  const blocks = [...PAGE.matchAll(/^```yaml\n# (\S+)\n([^`]*)^```$/gm)];
  return blocks.filter(([, name]) => name === fileName).map(([, , text]) => text);
}
