// The enclosures, with a tile for each drive. All the tiles together are one stop for Tab.
import { byId, list, make, set, setAttributes } from './dom.js';
import { stateCell } from './fields.js';
import { find, idOf, itemsOf } from './model.js';
import { tone } from './text.js';

/** @import {Drive, Item, Mark, Part, View} from './types.js' */

/** @typedef {{drive?: Item<Drive>, mark?: Mark}} Bay */

const ZONE_SLOTS = 15;
const DENSE_FROM_ROWS = 9;

const enclosures = byId('enclosures');

/** @type {(bay: Bay) => Part<Bay>} */
function bayPart(first) {
  if (!first.drive) return { element: make('span', 'bay'), show() {} };
  const [type, use] = [make('span'), make('span')];
  const element = make('button', '', make('b', '', first.drive.name.split('_')[2]), type, use);
  element.tabIndex = -1;
  return {
    element,
    show({ drive, mark }) {
      if (!drive) return;
      const { slot, state, group, progress } = drive.data;
      const { text, note } = stateCell(drive);
      const label = [slot, drive.data.type, text + (group && ` in ${group}`), note].filter(Boolean).join(', ');
      const classes = ['drive', tone(state), state, note && (drive.faults.length > 0 ? 'faulty' : 'ailing'), mark];
      setAttributes(element, {
        'class': classes.filter(Boolean).join(' '),
        'title': label,
        'aria-label': label,
        'aria-pressed': mark === 'chosen',
        'data-id': drive.id,
      });
      set(type, drive.data.type);
      set(use, tone(state) === 'busy' ? `${progress}%` : state === 'member' ? group : state);
      if (tone(state) === 'busy') element.style.setProperty('--done', `${progress}%`);
    },
  };
}

const showEnclosures = list(enclosures, ({ name }) => name,
  /** @returns {Part<{name: string, state?: string, bays: Bay[]}>} */ () => {
    const [label, element] = [make('button'), make('div', 'bays')];
    const showBays = list(element, ({ drive }, place) => drive?.id ?? place, bayPart);
    label.tabIndex = -1;
    return {
      element: make('div', 'enclosure', label, element),
      show({ name, state, bays }) {
        const isOn = !state || state === 'on';
        set(label, isOn ? name : `${name} ${state}`, `link ${isOn ? 'quiet' : `state ${tone(state)}`}`);
        setAttributes(label, { 'data-id': state && idOf('enclosure', name) });
        showBays(bays);
      },
    };
  });

/** @type {() => HTMLButtonElement[]} */
const tiles = () => [...enclosures.querySelectorAll('button')].filter((one) => one.matches('.drive'));

/** @type {(view: View) => void} */
export function showDrives({ model, marks }) {
  /** @type {Map<string, Item<Drive>[]>} */
  const slots = new Map();
  /** @type {Map<string, number>} */
  const counts = new Map();
  for (const drive of itemsOf(model, 'drive')) {
    const [bus, enclosure, place] = drive.name.split('_');
    const drives = slots.get(`${bus}_${enclosure}`) ?? [];
    drives[Number(place)] = drive;
    slots.set(`${bus}_${enclosure}`, drives);
    counts.set(drive.state, (counts.get(drive.state) ?? 0) + 1);
  }
  const rows = [...slots].map(([name, drives]) => ({
    name,
    state: find(model, 'enclosure', name)?.state,
    bays: Array.from({ length: Math.ceil(drives.length / ZONE_SLOTS) * ZONE_SLOTS },
      (_, place) => ({ drive: drives[place], mark: marks.get(drives[place]?.id) })),
  }));
  enclosures.classList.toggle('dense', rows.flatMap(({ bays }) => bays).length >= DENSE_FROM_ROWS * ZONE_SLOTS);
  showEnclosures(rows);
  if (!enclosures.querySelector('[tabindex="0"]')) tiles()[0]?.setAttribute('tabindex', '0');
  set(byId('drive-counts'), [...counts].map(([state, number]) => `${number} ${state}`).join(', '));
}

/** @type {(tile: HTMLButtonElement, key: string) => HTMLElement|undefined} */
function neighbour(tile, key) {
  const all = tiles();
  const index = all.indexOf(tile);
  if (key !== 'ArrowUp' && key !== 'ArrowDown') {
    return all[{ ArrowLeft: index - 1, ArrowRight: index + 1, Home: 0, End: all.length - 1 }[key] ?? -1];
  }
  const way = key === 'ArrowUp' ? -1 : 1;
  const beyond = all.filter((other) => way * (other.offsetTop - tile.offsetTop) > 0);
  /** @type {(other: HTMLElement) => number} */
  const distance = (other) =>
    Math.abs(other.offsetTop - tile.offsetTop) * 1e4 + Math.abs(other.offsetLeft - tile.offsetLeft);
  return beyond.reduce((best, other) => distance(other) < distance(best) ? other : best, beyond[0]);
}

enclosures.addEventListener('focusin', ({ target }) => {
  if (!(target instanceof HTMLElement) || !target.matches('.drive')) return;
  enclosures.querySelector('[tabindex="0"]')?.setAttribute('tabindex', '-1');
  target.tabIndex = 0;
});

enclosures.addEventListener('keydown', (event) => {
  const next = !event.altKey && event.target instanceof HTMLButtonElement && neighbour(event.target, event.key);
  if (!next) return;
  event.preventDefault();
  next.focus();
});
