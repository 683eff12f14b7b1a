import type { ComponentChildren, JSX } from 'preact';
import { go, hrefOf, type Place } from '../data/url-state.js';

interface Props {
  readonly to: Place;
  readonly class?: string;
  readonly title?: string;
  readonly tabIndex?: number;
  readonly 'aria-current'?: 'page' | undefined;
  readonly children: ComponentChildren;
}

/** A real link, so that it opens in a new tab too. A plain click does not reload the page. */
export function Link({ to, ...rest }: Props): JSX.Element {
  const onClick = (event: MouseEvent): void => {
    event.stopPropagation();
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    go(to);
  };
  return <a href={hrefOf(to)} onClick={onClick} {...rest} />;
}
