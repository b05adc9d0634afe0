// The panel about what is chosen, or else about the array.
import { actionPart } from './action.js';
import { attributesPart, factsPart, gridParts, relativesParts, troublesPart } from './details.js';
import { byId, cellPart, list, make, set } from './dom.js';
import { headingOf, stateCell } from './fields.js';
import { chosenItems } from './model.js';
import { offersFor } from './offers.js';
import { kindName, plural } from './text.js';

/** @import {Part, Selection, View} from './types.js' */

/** @type {Selection} */
const THE_ARRAY = { kind: 'array', names: [''] };

const state = cellPart('span');
byId('inspector-title').after(state.element);

/** @type {(selection: Selection) => string} */
function titleOf({ kind, names }) {
  if (names.length > 1) return plural(names.length, kindName(kind));
  if (names.length === 0) return `New ${kindName(kind)}`;
  return headingOf(kind, names[0]);
}

/** @type {(parent: HTMLElement) => ReturnType<typeof list<import('./types.js').Offer>>} */
const actionsIn = (parent) => list(parent, ({ kind, verb }) => `${kind} ${verb.name}`, actionPart);

/** @type {() => Part<View>} */
function bodyPart() {
  const [leading, others] = [make('div', 'actions'), make('div', 'actions')];
  const [showLeading, showOthers] = [actionsIn(leading), actionsIn(others)];
  const more = make('details', 'more', make('summary', '', 'More commands'), others);
  const [troubles, facts, attributes] = [troublesPart(), factsPart(), attributesPart()];
  const [relatives, grids] = [relativesParts(), gridParts()];
  const element = make('div', '', facts.element, troubles.element, leading, more,
    ...[...relatives, ...grids, attributes].map((part) => part.element));
  for (const id of ['side', 'inspector']) byId(id).scrollTop = 0;
  return {
    element,
    show(view) {
      const selection = view.selection ?? THE_ARRAY;
      const items = chosenItems(view.model, selection);
      const offers = offersFor(view, selection);
      const isGone = selection.names.length > 0 && items.length === 0;
      set(byId('inspector-title'), titleOf(selection));
      state.show(items.length === 1 ? stateCell(items[0]) : { text: isGone ? 'gone' : '', tone: 'plain' });
      for (const part of [troubles, facts, attributes, ...relatives]) part.show(items);
      for (const part of grids) part.show([items, view.model]);
      showLeading(offers.leading);
      showOthers(offers.others);
      more.hidden = offers.others.length === 0;
    },
  };
}

// Drives can be added to a selection of several while a form for them is open.
const showBody = list(byId('inspector-body'), ({ selection: { kind, names } = THE_ARRAY }) =>
  `${kind} ${names.length > 1 ? '*' : names}`, bodyPart);

/** @type {(view: View) => void} */
export function showInspector(view) {
  document.body.classList.toggle('inspecting', Boolean(view.selection));
  showBody([view]);
}
