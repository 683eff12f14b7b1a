import type { ComponentChildren, JSX } from 'preact';
import { isSecondClick } from '../data/clicks.js';
import { navigate, hrefOf, type UrlState } from '../data/url-state.js';

interface Props {
  readonly to: UrlState;
  readonly class?: string;
  readonly title?: string;
  readonly tabIndex?: number;
  readonly 'aria-current'?: 'page' | undefined;
  readonly children: ComponentChildren;
}

/** A link within the page. A plain click navigates without a reload, and the `href` lets it open in a new tab. */
export function Link({ to, ...rest }: Props): JSX.Element {
  const onClick = (event: MouseEvent): void => {
    // A link may be inside a table row, which has its own click handler.
    event.stopPropagation();
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    // The first click of a double-click may have moved this link under the pointer.
    if (!isSecondClick(event)) navigate(to);
  };
  return <a href={hrefOf(to)} onClick={onClick} {...rest} />;
}
