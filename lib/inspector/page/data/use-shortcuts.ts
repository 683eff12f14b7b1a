import { useLayoutEffect } from 'preact/hooks';

/** Moves the keyboard's focus to the view's list, or to the view itself if it has none. */
export function focusList(): void {
  (document.querySelector<HTMLElement>('.table') ?? document.querySelector('main'))?.focus();
}

/** Whether the key was pressed in something that takes text or a choice. */
export function isInField({ target }: KeyboardEvent): boolean {
  return target instanceof Element && target.matches('input, select, textarea, :read-write');
}

/** Binds single-key shortcuts. A key that is pressed in a field or a dialog is never a shortcut. */
export function useShortcuts(actions: Partial<Record<string, () => void>>): void {
  useLayoutEffect(() => {
    const onKeyDown = (event: KeyboardEvent): void => {
      const action = actions[event.key];
      if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
      if (isInField(event) || document.querySelector('dialog[open]')) return;
      event.preventDefault();
      action();
    };
    addEventListener('keydown', onKeyDown);
    return (): void => {
      removeEventListener('keydown', onKeyDown);
    };
  });
}
