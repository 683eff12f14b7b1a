export interface Finding {
  readonly isGood: boolean;
  readonly lines: string[];
}
