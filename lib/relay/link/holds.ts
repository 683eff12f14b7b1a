/** Why a link takes no packets for now. Several can hold at once. */
export const Hold = {
  gate: 1,
  /** The receiver reads slowly. */
  receiver: 2,
  /** The sender does not read the answers that the proxy makes for it. */
  replies: 4,
  connack: 8,
  subscriptions: 16,
  rate: 32,
  /** The link has had its share of the event loop. */
  turn: 64,
  intercept: 128,
  /** The connection is to close, once the other link's packet has ended. */
  closing: 256,
  stopped: 512,
} as const;

export class Holds {
  private bits = 0;

  constructor(private readonly link: { pump(): void }) {}

  get isEmpty(): boolean {
    return this.bits === 0;
  }

  /** Whether any of these holds. */
  has(holds: number): boolean {
    return (this.bits & holds) !== 0;
  }

  add(hold: number): void {
    this.bits |= hold;
  }

  /** The link goes on if nothing else holds it. */
  remove(hold: number): void {
    if (!this.has(hold)) return;
    this.bits &= ~hold;
    this.link.pump();
  }
}
