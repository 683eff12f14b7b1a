import type { ComponentChildren, JSX } from 'preact';

/** A line above a list that says what the list leaves out. */
export function Notice({ children }: { children: ComponentChildren }): JSX.Element {
  return (
    <p class="notice" role="note">
      {children}
    </p>
  );
}
