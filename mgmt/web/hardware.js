// A tile for each controller, in pairs, and for each part of which an array has only one.
import { byId, list, make, set, setAttributes } from './dom.js';
import { headingOf, stateCell } from './fields.js';
import { is, itemsOf } from './model.js';
import { duration, size, some } from './text.js';

/** @import {Item, Mark, Part, View} from './types.js' */

/** @typedef {{item: Item, mark?: Mark}} Tile */

/** @type {(item: Item) => string} */
function summaryOf(item) {
  if (is(item, 'sp')) return item.state === 'up' ? `${size(item.data.used)} cached` : `side ${item.data.side}`;
  if (is(item, 'power')) return item.data.faults.length > 0 ? `${some(item.data.faults)} failed` : 'every part works';
  if (is(item, 'cache') || is(item, 'fast-cache')) {
    return item.state === 'none' ? '' : `${size(item.data.dirty)} dirty of ${size(item.data.size)}`;
  }
  if (is(item, 'fast-vp')) return `${size(item.data.planned)} to move`;
  return is(item, 'spares') ? `taken after ${duration(item.data.delay)}` : '';
}

/** @type {() => Part<Tile>} */
function tilePart() {
  const [name, state, summary] = [make('b'), make('span'), make('span', 'quiet')];
  const element = make('button', '', name, state, summary);
  return {
    element,
    show({ item, mark }) {
      const { text, tone } = stateCell(item);
      const look = item.rank > 0 && tone !== 'bad' ? 'poor' : tone;
      const heading = headingOf(item.kind.name, item.name);
      set(name, is(item, 'sp') ? item.name : heading);
      set(state, text, `state ${tone}`);
      set(summary, summaryOf(item));
      setAttributes(element, { class: `tile ${look} ${mark ?? ''}`, title: heading, 'data-id': item.id });
    },
  };
}

/** @type {(parent: HTMLElement) => (tiles: Tile[]) => void} */
const tilesIn = (parent) => list(parent, ({ item }) => item.id, tilePart);

const showControllers = tilesIn(byId('controllers'));
const showParts = tilesIn(byId('parts'));

/** @type {(view: View) => void} */
export function showHardware({ model, marks }) {
  /** @type {(item: Item) => Tile} */
  const tileOf = (item) => ({ item, mark: marks.get(item.id) });
  // The header stands for the array and its clock.
  const single = [...model.kinds.values()].filter(({ key, name }) => !key && name !== 'array' && name !== 'clock');
  showControllers(itemsOf(model, 'sp').map(tileOf));
  showParts(single.flatMap(({ name }) => model.lists.get(name) ?? []).map(tileOf));
}
