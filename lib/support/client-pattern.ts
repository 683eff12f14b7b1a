/** Whether a client id is the one that a user asked for. A final `*` stands for any rest. */
export function matchesClientId(pattern: string, id: string): boolean {
  return pattern.endsWith('*') ? id.startsWith(pattern.slice(0, -1)) : id === pattern;
}
