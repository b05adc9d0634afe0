// One command for one intention. A second click, and the repeats of a key that is held, belong to the first, which by
// then may have brought another button under the pointer or the focus.

const SAME_PLACE_PIXELS = 4;
const SAME_INTENTION_MS = 1500;

/** The last click, until the pointer moves away. @type {MouseEvent|undefined} */
let last;

/** @type {(event: MouseEvent) => boolean} */
const isInSamePlace = ({ clientX, clientY }) =>
  last !== undefined && Math.hypot(clientX - last.clientX, clientY - last.clientY) <= SAME_PLACE_PIXELS;

/** @type {(event: MouseEvent) => boolean} */
const isRepeat = (event) => event.detail > 1 || (event.detail === 1 && isInSamePlace(event) &&
  event.target !== last?.target && event.timeStamp - (last?.timeStamp ?? 0) < SAME_INTENTION_MS);

export function ignoreRepeats() {
  document.addEventListener('click', (event) => {
    if (event.target instanceof Element && event.target.closest('.action button') && isRepeat(event)) {
      event.preventDefault();
      event.stopPropagation();
    } else {
      last = event;
    }
  }, { capture: true });
  document.addEventListener('pointermove', (event) => {
    if (!isInSamePlace(event)) last = undefined;
  });
  document.addEventListener('keydown', (event) => {
    if (event.repeat && event.key === 'Enter') event.preventDefault();
  }, { capture: true });
}
