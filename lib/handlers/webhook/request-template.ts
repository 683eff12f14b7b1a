import type { Client } from '../../api.js';
import { CLIENT_PLACEHOLDERS, placeholderText, isClientPlaceholder } from '../../policy/placeholders.js';

/** `${name}` or `${.name}`; `${$}` is a plain dollar sign. */
const PLACEHOLDER = /\$\{\.?([^}]*)\}/g;
const DOT_SEGMENT = /^[^?]*\/(?:\.|%2e){1,2}(?:[/?]|$)/i;

export type Fields = Readonly<Record<string, unknown>>;

type Values = Readonly<Record<string, string | number | boolean>>;

export interface WebhookRequest {
  readonly url: string;
  readonly fields: Fields;
}

function mapText(value: unknown, change: (text: string) => string): unknown {
  if (typeof value === 'string') return change(value);
  if (Array.isArray(value)) return value.map((item) => mapText(item, change));
  if (typeof value !== 'object' || value === null) return value;
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [change(key), mapText(item, change)]));
}

/** A webhook's URL and body, with EMQX's placeholders in them. */
export class RequestTemplate {
  private readonly isUrlFixed: boolean;

  /**
   * `ownPlaceholders` are those that this webhook has in addition to the client's. Throws if the template uses any
   * other.
   */
  constructor(
    webhook: string,
    private readonly url: string,
    private readonly body: Fields | undefined,
    ownPlaceholders: readonly string[],
  ) {
    this.isUrlFixed = url.search(PLACEHOLDER) === -1;
    if (/^[^/]*\/\/[^/?]*\$\{/.test(url))
      throw new Error(
        `the ${webhook}'s host has a placeholder; a client must not be able to choose which server checks it`,
      );
    for (const [place, template] of Object.entries({ URL: url, body })) {
      mapText(template, (text) =>
        text.replace(PLACEHOLDER, (placeholder, name: string) => {
          if (name === '$' || ownPlaceholders.includes(name) || isClientPlaceholder(name)) return placeholder;
          const known = [...ownPlaceholders, ...CLIENT_PLACEHOLDERS].join(', ');
          throw new Error(
            `the ${webhook}'s ${place} has the unknown placeholder ${placeholder}; expected ${known}`,
          );
        }),
      );
    }
  }

  /**
   * `fields` is the default body, which is sent if there is no body template. Placeholders take their values from
   * `fields`, then from `more`, then from the client. Returns undefined if a value, such as the user name `..`, would
   * change the path of the URL.
   */
  fill(client: Client, fields: Values, more: Values = {}): WebhookRequest | undefined {
    const valueOf = (name: string): string =>
      name === '$' ? name : String(fields[name] ?? more[name] ?? placeholderText(client, name));
    const filled = (text: string, escape = (value: string): string => value): string =>
      text.replace(PLACEHOLDER, (_, name: string) => escape(valueOf(name)));
    const url = this.isUrlFixed ? this.url : filled(this.url, encodeURIComponent);
    if (!this.isUrlFixed && DOT_SEGMENT.test(url)) return undefined;
    return { url, fields: this.body ? (mapText(this.body, filled) as Fields) : fields };
  }
}
