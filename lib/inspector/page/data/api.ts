import { RUN_HEADER } from '../../headers.js';

const TOKEN_KEY = 'mproxy-token';

let run: string | undefined;

/** Makes every later request fail unless this run of the proxy answers it. */
export function bindToRun(id: string | undefined): void {
  run = id;
}

export function boundRun(): string | undefined {
  return run;
}

/** An error response from the inspector. Any other kind of error means that the inspector is unreachable. */
export class ApiError extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

export function hasStatus(error: unknown, status: number): error is ApiError {
  return error instanceof ApiError && error.status === status;
}

export function hasToken(): boolean {
  return sessionStorage.getItem(TOKEN_KEY) !== null;
}

/** The token is stored for this tab only, and never goes in a URL or a cookie. */
export function rememberToken(token: string): void {
  sessionStorage.setItem(TOKEN_KEY, token);
}

/** The path is relative, so that the page also works under a reverse proxy's prefix. */
export async function request(path: string, init: RequestInit = {}): Promise<Response> {
  const token = sessionStorage.getItem(TOKEN_KEY);
  const headers = new Headers(init.body === undefined ? {} : { 'content-type': 'application/json' });
  if (token !== null) headers.set('authorization', `Bearer ${token}`);
  // The overview is how the page learns of a new run.
  if (run !== undefined && path !== 'overview') headers.set(RUN_HEADER, run);
  const response = await fetch(`api/${path}`, { ...init, headers });
  if (response.ok) return response;
  const { error } = (await response.json()) as { error: string };
  throw new ApiError(response.status, error);
}

/** Saves a response as a file, with `prefix` before its content. A plain link would not send the token. */
export async function download(path: string, fileName: string, prefix = ''): Promise<Headers> {
  const response = await request(path);
  const content = await response.blob();
  const href = URL.createObjectURL(new Blob([prefix, content], { type: content.type }));
  Object.assign(document.createElement('a'), { href, download: fileName }).click();
  URL.revokeObjectURL(href);
  return response.headers;
}
