const TOKEN_KEY = 'mproxy-token';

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

export function errorMessage(error: unknown): string {
  return error instanceof ApiError ? error.message : 'the proxy is unreachable';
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
  const response = await fetch(`api/${path}`, { ...init, headers });
  if (response.ok) return response;
  const { error } = (await response.json()) as { error: string };
  throw new ApiError(response.status, error);
}

/** Saves a response as a file, with `prefix` before its content. A plain link would not send the token. */
export async function download(path: string, fileName: string, prefix = ''): Promise<void> {
  const content = await (await request(path)).blob();
  const href = URL.createObjectURL(new Blob([prefix, content], { type: content.type }));
  Object.assign(document.createElement('a'), { href, download: fileName }).click();
  URL.revokeObjectURL(href);
}
