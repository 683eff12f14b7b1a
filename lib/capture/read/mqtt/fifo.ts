interface Link<Item> {
  readonly item: Item;
  next: Link<Item> | undefined;
}

/** First in, first out. An array's `shift` copies it once it is long. */
export class Fifo<Item> {
  size = 0;
  private head: Link<Item> | undefined;
  private tail: Link<Item> | undefined;

  get first(): Item | undefined {
    return this.head?.item;
  }

  push(item: Item): void {
    const link = { item, next: undefined };
    if (this.tail) this.tail.next = link;
    else this.head = link;
    this.tail = link;
    this.size++;
  }

  shift(): void {
    const { head } = this;
    this.head = head?.next;
    // Or else a link that has grown old would keep all later ones from being collected young.
    if (head) head.next = undefined;
    if (!this.head) this.tail = undefined;
    this.size--;
  }

  *[Symbol.iterator](): Generator<Item> {
    for (let link = this.head; link; link = link.next) yield link.item;
  }
}
