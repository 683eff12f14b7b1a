/** The memory that all streams of a capture share for what is incomplete. */
export class Budget {
  left = 128 * 1024 * 1024;
}
