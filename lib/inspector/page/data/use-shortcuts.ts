import { useLayoutEffect } from 'preact/hooks';

/** Binds single-key shortcuts. They are ignored while an input or a select has the focus. */
export function useShortcuts(actions: Partial<Record<string, () => void>>): void {
  useLayoutEffect(() => {
    const onKeyDown = (event: KeyboardEvent): void => {
      const action = actions[event.key];
      const isTyping = event.target instanceof HTMLInputElement || event.target instanceof HTMLSelectElement;
      if (!action || isTyping || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      action();
    };
    addEventListener('keydown', onKeyDown);
    return (): void => {
      removeEventListener('keydown', onKeyDown);
    };
  });
}
