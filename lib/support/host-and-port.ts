export function hostAndPort({ address, port }: { address: string; port: number }): string {
  if (address === '') return 'a local socket';
  return `${address.includes(':') ? `[${address}]` : address}:${port}`;
}
