/**
 * The memory that all the streams of a capture share for incomplete data, such as partial packets and out-of-order
 * segments. Users subtract what they hold from `left`, and stop buffering when it is negative.
 */
export class Budget {
  left = 128 * 1024 * 1024;
}
