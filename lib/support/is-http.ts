/** Whether a peer is a request to the HTTP front, and no MQTT connection. */
export function isHttp({ transport }: { readonly transport: string }): boolean {
  return transport === 'http' || transport === 'https';
}
