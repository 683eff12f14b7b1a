import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { CHECKOUT } from './checkout.js';

const GUIDE = readFileSync(join(CHECKOUT, 'docs/kubernetes.md'), 'utf8');
const REFERENCE = readFileSync(join(CHECKOUT, 'docs/chart.md'), 'utf8');

/** The shell blocks under a heading of the Kubernetes guide, up to the next heading. */
export function commandsUnder(heading) {
  const section = GUIDE.split(/^#{2,} /m).find((text) => text.startsWith(`${heading}\n`));
  return [...section.matchAll(/^```sh\n([^`]*)^```$/gm)].map(([, text]) => text);
}

/** The YAML examples of the guide and of the chart's reference whose first line is a comment with this file name. */
export function examples(fileName) {
  const blocks = [...(GUIDE + REFERENCE).matchAll(/^```yaml\n# (\S+)\n([^`]*)^```$/gm)];
  return blocks.filter(([, name]) => name === fileName).map(([, , text]) => text);
}
