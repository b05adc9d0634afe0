// A section with a table for each kind of which an array has many.
import { button, byId, list, make, set, setAttributes } from './dom.js';
import { fieldOf, listedNames } from './fields.js';
import { kindOffers } from './offers.js';
import { tiersPart } from './pools.js';
import { tablePart } from './table.js';
import { capital, kindName, tone } from './text.js';

/** @import {Item, Kind, Part, View} from './types.js' */

const PAGE_ROWS = 12;

/** These come first, and are open. The rest follow, closed. */
const LEADING = ['lun', 'group', 'pool', 'fs'];

/** Any other kind has the columns of its `list`. @type {Record<string, string[]>} */
const COLUMNS = {
  lun: ['state', 'type', 'size', 'place', 'owner', 'snapshots', 'mounted', 'iops', 'latency'],
  group: ['state', 'layout', 'pool', 'size', 'free', 'taken'],
  pool: ['state', 'size', 'used', 'reserved', 'free', 'taken', 'relocation'],
  drive: ['state', 'type', 'size', 'group', 'errors', 'iops', 'latency', 'busy'],
  shelf: ['slot', 'type', 'size', 'group'],
};

/** @type {(items: Item[]) => HTMLElement[]} */
function tally(items) {
  /** @type {Map<string, number>} */
  const counts = new Map();
  for (const { state } of items) {
    if (!['good', 'plain'].includes(tone(state))) counts.set(state, (counts.get(state) ?? 0) + 1);
  }
  return [...counts].map(([state, number]) => make('span', `state ${tone(state)}`, `${number} ${state}`));
}

/** @type {(kind: Kind, view: View) => Part<View>} */
function sectionPart(kind, firstView) {
  const name = kind.name === 'shelf' ? 'Shelf' : `${capital(kindName(kind.name))}s`;
  const table = tablePart({
    name,
    columns: ['name', ...COLUMNS[kind.name] ?? listedNames(kind)].map((field) => fieldOf(kind, field)),
    pageRows: PAGE_ROWS,
    keyOf: ({ id }) => id,
    idOf: ({ id }) => id,
  });
  const tiers = kind.name === 'pool' ? tiersPart() : undefined;
  const [total, troubles] = [make('span', 'quiet'), make('span', 'tally')];
  const creator = make('button', 'new', 'New…');
  const body = make('div', '', table.element, tiers?.element ?? '');
  let view = firstView;
  let isOpen = LEADING.includes(kind.name);
  const toggle = button('toggle', name, () => {
    isOpen = !isOpen;
    show(view);
  });
  creator.hidden = kindOffers(view, kind).length === 0;
  setAttributes(creator, { 'data-kind': kind.name, 'aria-label': `New ${kindName(kind.name)}` });

  /** @param {View} newView */
  function show(newView) {
    view = newView;
    const items = view.model.lists.get(kind.name) ?? [];
    const rows = (kind.name === 'job' ? items.toReversed() : items).toSorted((a, b) => b.rank - a.rank);
    const counts = kind.name === 'shelf' ? [] : tally(rows);
    set(total, items.length > 0 ? String(items.length) : 'none');
    if (troubles.textContent !== counts.map((one) => one.textContent).join('')) troubles.replaceChildren(...counts);
    setAttributes(toggle, { 'aria-expanded': isOpen });
    body.hidden = table.tools.hidden = !isOpen || items.length === 0;
    if (body.hidden) return;
    table.show({ rows, marks: view.marks });
    tiers?.show(view);
  }

  const heading = make('div', 'heading', make('h2', '', toggle), total, troubles, table.tools, creator);
  const element = make('section', '', heading, body);
  element.id = `all-${kind.name}`;
  return { element, show };
}

const showSections = list(byId('inventory'), ({ kind }) => kind.name,
  /** @returns {Part<{kind: Kind, view: View}>} */ ({ kind, view }) => {
    const { element, show } = sectionPart(kind, view);
    return { element, show: (value) => show(value.view) };
  });

/** @type {(view: View) => void} */
export function showInventory(view) {
  /** @type {(kind: Kind) => number} */
  const placeOf = ({ name }) => LEADING.includes(name) ? LEADING.indexOf(name) : LEADING.length;
  const kinds = [...view.model.kinds.values()].filter(({ key }) => key).sort((a, b) => placeOf(a) - placeOf(b));
  showSections(kinds.map((kind) => ({ kind, view })));
}
