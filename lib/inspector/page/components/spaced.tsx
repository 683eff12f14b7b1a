import { type ComponentChildren, type JSX, toChildArray } from 'preact';

/**
 * Puts a space between its children. With CSS margins alone, screen readers and copied text would run the words
 * together.
 */
export function Spaced({ children }: { children: ComponentChildren }): JSX.Element {
  return <>{toChildArray(children).flatMap((child, index) => (index === 0 ? [child] : [' ', child]))}</>;
}
