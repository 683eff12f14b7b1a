import type { ComponentChildren, JSX } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';
import { printable } from '../../../support/printable.js';
import { isSecondClick } from '../data/clicks.js';
import type { Action } from '../data/use-action.js';

/** Stops a held Enter key from pressing a button, or submitting a form, again and again. */
export function ignoreHeldEnter(event: KeyboardEvent): void {
  if (event.key === 'Enter' && event.repeat && !(event.target instanceof HTMLTextAreaElement))
    event.preventDefault();
}

interface Props {
  readonly action?: Action;
  /** Leave it out for a form's submit button. */
  readonly onClick?: () => void;
  readonly class?: string;
  readonly title?: string;
  readonly tabIndex?: number;
  readonly children: ComponentChildren;
}

/**
 * A button that acts once for one gesture. It ignores the second click of a double-click, even if the first went to
 * another element that has since moved away.
 */
export function ActionButton({ action, onClick, ...button }: Props): JSX.Element {
  const press = (event: MouseEvent): void => {
    // The button may be inside a table row, which has its own click handler.
    event.stopPropagation();
    if (isSecondClick(event)) event.preventDefault();
    else onClick?.();
  };
  // `disabled` would make the button lose the focus.
  return <button {...button} aria-disabled={action?.isPending} onClick={press} onKeyDown={ignoreHeldEnter} />;
}

export function ActionStatus({ action }: { action: Pick<Action, 'statuses'> }): JSX.Element {
  const element = useRef<HTMLSpanElement>(null);
  // A form can be sent with Enter while its end is outside the visible part of the panel.
  useLayoutEffect(() => {
    if (action.statuses.length > 0) element.current?.scrollIntoView({ block: 'nearest' });
  }, [action.statuses]);
  return (
    <span ref={element} role="status" class="action-status">
      {action.statuses.map(({ text, isFailure }) => (
        <span key={text} class={isFailure ? 'bad' : ''}>
          {printable(text)}{' '}
        </span>
      ))}
    </span>
  );
}
