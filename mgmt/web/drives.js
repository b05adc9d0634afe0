// The enclosures, and the drive that has been chosen. All drives together are one stop for Tab.
import { byId, childrenOf, list, make, set, showActions, size, tone } from './dom.js';

/** @import {Drive, Status} from './status.js' */

const ZONE_SLOTS = 15;
const ENCLOSURE_SLOTS = 60;
const DENSE_FROM_ROWS = 9;

// No red, which is for failures.
const HUES = [212, 150, 275, 42, 185, 315, 95, 240];

const enclosures = byId('enclosures');
/** @type {Status} */
let status;
let chosen = '';
let hues = new Map();

/** @type {(group: string) => number} */
export const hueOf = (group) => hues.get(group) ?? HUES[0];

/** @type {(drive: Drive) => [string, string][]} */
function actionsFor({ slot, state, faults }) {
  if (state === 'pulled') return [['Insert', `drive insert ${slot}`]];
  const ails = state === 'failed' || state === 'offline' || faults.length > 0;
  return [
    ['Pull', `drive pull ${slot}`],
    ails ? ['Heal', `drive heal ${slot}`] : ['Fail', `drive fail ${slot}`],
    ['Replace', `drive replace ${slot}`],
  ];
}

function showDetail() {
  const drive = status.drives.find(({ slot }) => slot === chosen);
  const facts = !drive ? [] : [
    ['State', drive.state + (tone(drive.state) === 'busy' ? ` ${drive.progress}%` : '')],
    ['Group', drive.group],
    ['Drive', `${size(drive.size)} ${drive.type}, ${drive.serial}`],
    ['Errors', drive.errors > 0 ? String(drive.errors) : ''],
    ['Faults', drive.faults.join('\n')],
    ['Reason', drive.reason],
  ].filter(([, value]) => value);
  set(byId('detail-title'), drive ? `Drive ${drive.slot}` : 'Choose a drive');
  byId('detail-hint').hidden = Boolean(drive);
  list(byId('facts'), facts.flat().map((text, index) => ({ text, index })), ({ index }) => index,
    ({ index }) => make(index % 2 ? 'dd' : 'dt'),
    (element, { text, index }) => set(element, text, index === 1 ? `state ${tone(drive?.state ?? '')}` : ''));
  showActions(byId('actions'), drive ? actionsFor(drive) : []);
}

/** @type {(tile: HTMLElement, drive: Drive) => void} */
function updateTile(tile, drive) {
  const look = tone(drive.state);
  const state = look === 'busy' ? `${drive.state} ${drive.progress}%` : drive.state;
  const label = `${drive.slot}, ${drive.type}, ${state}${drive.group ? ` in ${drive.group}` : ''}`;
  const stamp = `${label} ${hueOf(drive.group)} ${drive.slot === chosen}`;
  if (tile.dataset.stamp === stamp) return;
  Object.assign(tile.dataset, { stamp, slot: drive.slot });
  set(tile, undefined, `drive ${look} ${drive.group ? 'grouped' : ''}`);
  tile.title = label;
  tile.setAttribute('aria-label', label);
  tile.setAttribute('aria-pressed', String(drive.slot === chosen));
  tile.style.setProperty('--hue', String(hueOf(drive.group)));
  tile.style.setProperty('--done', `${drive.progress}%`);
  const word = look === 'busy' ? `${drive.progress}%` : drive.state;
  tile.replaceChildren(make('b', '', drive.slot.split('_')[2]), make('span', '', drive.type),
    make('span', '', drive.state === 'member' ? drive.group : word));
}

/** @type {(element: HTMLElement, bays: (Drive|undefined)[]) => void} */
function showBays(element, bays) {
  list(element, bays, (drive, disk) => drive?.slot ?? disk,
    (drive) => drive ? Object.assign(make('button'), { tabIndex: -1 }) : make('span', 'bay'),
    (tile, drive) => drive && updateTile(tile, drive));
}

/** @type {(now: Status) => void} */
export function showDrives(now) {
  status = now;
  hues = new Map(status.groups.map(({ name }, index) => [name, HUES[index % HUES.length]]));
  const shelves = new Map();
  const counts = new Map();
  for (const drive of status.drives) {
    const [bus, enclosure, disk] = drive.slot.split('_');
    const name = `${bus}_${enclosure}`;
    if (!shelves.has(name)) shelves.set(name, []);
    shelves.get(name)[disk] = drive;
    counts.set(drive.state, (counts.get(drive.state) ?? 0) + 1);
  }
  /** @type {(bays: Drive[]) => number} */
  const rowsOf = (bays) => Math.ceil(bays.length / ZONE_SLOTS);
  const dense = [...shelves.values()].reduce((sum, bays) => sum + rowsOf(bays), 0) >= DENSE_FROM_ROWS;
  set(enclosures, undefined, dense ? 'dense' : '');
  list(enclosures, [...shelves], ([name]) => name,
    () => make('div', 'enclosure', make('span'), make('div', 'bays')),
    (row, [name, bays]) => {
      const [label, element] = childrenOf(row);
      const power = status.enclosures.find(({ enclosure }) => enclosure === name)?.state ?? 'on';
      const length = dense ? ENCLOSURE_SLOTS : rowsOf(bays) * ZONE_SLOTS;
      set(label, power === 'on' ? name : `${name} ${power}`, power === 'on' ? '' : tone(power));
      showBays(element, Array.from({ length }, (_, disk) => bays[disk]));
    });
  const first = enclosures.querySelector('[tabindex="0"]') ?? enclosures.querySelector('.drive');
  if (first instanceof HTMLElement) first.tabIndex = 0;
  set(byId('drive-counts'), [...counts].map(([state, number]) => `${number} ${state}`).join(', '));
  showDetail();
}

/** @type {(tile: HTMLButtonElement, key: string) => HTMLElement|undefined} */
function neighbour(tile, key) {
  const tiles = [...enclosures.querySelectorAll('button')];
  const index = tiles.indexOf(tile);
  if (key !== 'ArrowUp' && key !== 'ArrowDown') {
    return tiles[{ ArrowLeft: index - 1, ArrowRight: index + 1, Home: 0, End: tiles.length - 1 }[key] ?? -1];
  }
  const way = key === 'ArrowUp' ? -1 : 1;
  const beyond = tiles.filter((other) => way * (other.offsetTop - tile.offsetTop) > 0);
  /** @type {(other: HTMLElement) => number} */
  const distance = (other) =>
    Math.abs(other.offsetTop - tile.offsetTop) * 1e4 + Math.abs(other.offsetLeft - tile.offsetLeft);
  return beyond.reduce((best, other) => distance(other) < distance(best) ? other : best, beyond[0]);
}

enclosures.addEventListener('focusin', ({ target }) => {
  for (const tile of enclosures.querySelectorAll('button')) tile.tabIndex = tile === target ? 0 : -1;
});

enclosures.addEventListener('keydown', (event) => {
  const next = event.altKey || !(event.target instanceof HTMLButtonElement)
    ? undefined : neighbour(event.target, event.key);
  if (next) event.preventDefault();
  next?.focus();
});

enclosures.addEventListener('click', ({ target }) => {
  const tile = target instanceof Element && target.closest('button');
  if (!tile) return;
  tile.focus();
  chosen = tile.dataset.slot ?? '';
  showDrives(status);
  byId('actions').querySelector('button')?.focus();
});

byId('detail').addEventListener('keydown', ({ key }) => {
  if (key === 'Escape') [...enclosures.querySelectorAll('button')].find(({ tabIndex }) => !tabIndex)?.focus();
});
