/** A filter counts as its length plus this much, and so does its packet. */
const OVERHEAD = 256;

/** Requests that wait for the broker's answer, oldest first, with roughly the memory that they take. */
export class Unanswered<Request extends { readonly sent: { readonly filter: string } }> {
  weight = 0;
  private readonly waiting: { packetId: number; filters: readonly Request[]; weight: number }[] = [];

  add(packetId: number, filters: readonly Request[]): void {
    const weight = filters.reduce((sum, { sent }) => sum + sent.filter.length + OVERHEAD, OVERHEAD);
    this.waiting.push({ packetId, filters, weight });
    this.weight += weight;
  }

  take(packetId: number): readonly Request[] | undefined {
    const index = this.waiting.findIndex((request) => request.packetId === packetId);
    const [request] = index === -1 ? [] : this.waiting.splice(index, 1);
    this.weight -= request?.weight ?? 0;
    return request?.filters;
  }

  /** Forgets the oldest, though never the newest, until the rest weigh no more than `limit`. Returns their filters. */
  trim(limit: number): Request[] {
    const forgotten: Request[] = [];
    while (this.weight > limit && this.waiting.length > 1) {
      const { filters = [], weight = 0 } = this.waiting.shift() ?? {};
      this.weight -= weight;
      forgotten.push(...filters);
    }
    return forgotten;
  }
}
