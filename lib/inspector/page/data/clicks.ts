/** A click this soon after another, in milliseconds, and this near to it, in pixels, makes a double-click. */
const DOUBLE_CLICK = { time: 500, distance: 5 };

let previous: MouseEvent | undefined;
let latest: MouseEvent | undefined;

addEventListener(
  'click',
  (event) => {
    previous = latest;
    latest = event;
  },
  { capture: true },
);

/**
 * Whether the click that is being handled is the second of a double-click. The browser's own count, `detail`, follows
 * the user's settings, but not every input device sets it. It is 0 for a click that a key made.
 */
export function isSecondClick({ detail, timeStamp, clientX, clientY }: MouseEvent): boolean {
  if (detail !== 1 || !previous) return detail > 1;
  const distance = Math.hypot(clientX - previous.clientX, clientY - previous.clientY);
  return timeStamp - previous.timeStamp < DOUBLE_CLICK.time && distance < DOUBLE_CLICK.distance;
}
