import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { format, resolveConfig } from 'prettier';
import { settingsAsMarkdown } from '../../lib/config/describe.ts';

export const PAGE = fileURLToPath(new URL('../../docs/configuration.md', import.meta.url));

/** The configuration page, with its tables as the settings now define them. */
export async function configurationPage() {
  const page = readFileSync(PAGE, 'utf8').replace(
    /(?<=<!-- Written by .*\n)[^]*(?=<!-- End)/,
    () => `\n${settingsAsMarkdown()}\n\n`,
  );
  return format(page, { ...(await resolveConfig(PAGE)), filepath: PAGE });
}

if (process.argv[1] === fileURLToPath(import.meta.url)) writeFileSync(PAGE, await configurationPage());
