import { type ComponentChildren, type JSX, toChildArray } from 'preact';

/** Puts a space between its children. Margins alone would leave a screen reader, or a copy, with one long word. */
export function Spaced({ children }: { children: ComponentChildren }): JSX.Element {
  return <>{toChildArray(children).flatMap((child, index) => (index === 0 ? [child] : [' ', child]))}</>;
}
