interface ListNode<Item> {
  readonly item: Item;
  next: ListNode<Item> | undefined;
}

/** A queue as a linked list, because an array's `shift` copies the array once it is long. */
export class Fifo<Item> {
  size = 0;
  private head: ListNode<Item> | undefined;
  private tail: ListNode<Item> | undefined;

  get first(): Item | undefined {
    return this.head?.item;
  }

  push(item: Item): void {
    const node = { item, next: undefined };
    if (this.tail) this.tail.next = node;
    else this.head = node;
    this.tail = node;
    this.size++;
  }

  shift(): void {
    const { head } = this;
    this.head = head?.next;
    // Unlink the node. Otherwise, once it is in V8's old generation, it would keep all later nodes from being
    // collected by a minor GC.
    if (head) head.next = undefined;
    if (!this.head) this.tail = undefined;
    this.size--;
  }

  *[Symbol.iterator](): Generator<Item> {
    for (let node = this.head; node; node = node.next) yield node.item;
  }
}
