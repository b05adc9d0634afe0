// Which of the catalog's commands go with a selection. A command that is not named here still gets its form.
import { costOf } from './costs.js';
import { chosenItems, find, snapshotsOf } from './model.js';
import { arrayObstacle, bindingObstacle, itemObstacle } from './obstacles.js';
import { kindName, title } from './text.js';

/** @import {Item, Kind, Model, Offer, Parameter, Selection, Verb, View} from './types.js' */

/** What the page itself shows. */
const SHOWN = ['show', 'list', 'slices'];

/** These make an object, and so belong to a kind and not to one of its items. */
const MAKING = ['create', 'add'];

/** These run at a click, unless they have a cost. */
const QUICK = ['fail', 'heal', 'pull', 'insert', 'boot', 'on', 'off', 'online', 'pause', 'resume', 'release', 'verify',
  'relocate', 'check', 'flush', 'sync', 'trace', 'export'];

/** These come first, in this order, and the rest of a kind's are folded away. @type {Record<string, string[]>} */
const LEADING = {
  drive: ['drive heal', 'drive fail', 'drive pull', 'drive insert', 'drive replace', 'drive fault', 'group create',
    'pool create'],
  lun: ['lun heal', 'lun fault', 'lun expand', 'lun snapshot', 'lun restore', 'lun destroy'],
  fs: ['fs heal', 'fs fault', 'fs crash', 'fs online', 'fs destroy'],
  group: ['group verify', 'lun create', 'group destroy'],
  pool: ['pool relocate', 'lun create', 'pool expand', 'pool destroy'],
  array: ['lun create', 'group create', 'pool create', 'fs create', 'drive add'],
};

/** @type {Record<string, string>} */
const LABELS = { 'power off': 'Mains off', 'power on': 'Mains on', 'lun expand': 'Grow' };

/** @type {(model: Model, kind: Kind, verb: Verb, items: Item[]) => Offer['suggest']} */
const suggester = (model, kind, verb, items) => ({ key, subject, type }) => {
  if (type !== 'NAME' || (subject && MAKING.includes(verb.name))) return [];
  const named = key === 'from' ? items.flatMap(snapshotsOf) : model.lists.get(subject ? kind.name : key);
  return named?.map(({ name }) => name) ?? [];
};

/** @type {(view: View, kind: Kind, verb: Verb, fixed: Record<string, string>, items?: Item[]) => Offer} */
function offerOf({ model, trouble }, kind, verb, fixed, items = []) {
  const command = `${kind.name} ${verb.name}`;
  const isComplete = verb.parameters.every(({ key, required }) => !required || key in fixed);
  const cost = costOf(model, command, items);
  return {
    kind: kind.name,
    verb,
    label: LABELS[command] ?? title(verb.name),
    fixed,
    obstacle: trouble ? `The array is ${trouble}.` : arrayObstacle(model, kind.name, verb.name),
    cost,
    quick: QUICK.includes(verb.name) && isComplete && !cost,
    suggest: suggester(model, kind, verb, items),
  };
}

/** @type {(offer: Offer, obstacle: string) => Offer} */
const hindered = (offer, obstacle) => ({ ...offer, obstacle: offer.obstacle || obstacle });

/** For where the kind does not go without saying. @type {(offer: Offer) => Offer} */
const withKindNamed = (offer) => ({
  ...offer,
  label: `${offer.verb.name === 'create' ? 'New' : title(offer.verb.name)} ${kindName(offer.kind)}`,
});

/** The parameter that names one of the kind's items, if any. @type {(kind: Kind, verb: Verb) => Parameter|undefined} */
const namerOf = (kind, { name, parameters }) =>
  MAKING.includes(name) ? undefined : parameters.find(({ subject, key }) => subject || key === kind.key);

/** @type {(kind: Kind) => Verb[]} */
const verbsOf = ({ verbs }) => verbs.filter(({ name }) => !SHOWN.includes(name));

/** Those that are about no one item. @type {(view: View, kind: Kind) => Offer[]} */
export const kindOffers = (view, kind) => !kind.key || kind.name === 'shelf' ? [] :
  verbsOf(kind).filter((verb) => !namerOf(kind, verb)).map((verb) => withKindNamed(offerOf(view, kind, verb, {})));

/** @type {(view: View, kind: Kind, names: string[], items: Item[]) => Offer[]} */
const ownOffers = (view, kind, names, items) => verbsOf(kind).flatMap((verb) => {
  const namer = namerOf(kind, verb);
  if (kind.key && (!namer || (names.length > 1 && namer.type !== 'SLOTS'))) return [];
  const obstacles = items.map((item) => itemObstacle(view.model, verb.name, item));
  const obstacle = items.length === 0 ? 'It is not there any more.' : obstacles.every(Boolean) ? obstacles[0] : '';
  return hindered(offerOf(view, kind, verb, namer ? { [namer.key]: names.join(',') } : {}, items), obstacle);
});

/**
 * Other kinds' commands that build on the selection, such as `group create drives=` and `lun create pool=`.
 * @type {(view: View, kind: Kind, names: string[], items: Item[]) => Offer[]}
 */
const buildingOffers = (view, kind, names, items) => view.model.catalog.flatMap((to) => to.verbs.flatMap((verb) => {
  const parameter = verb.parameters.find(({ key }) => key === kind.name || key === kind.directory);
  if (!kind.key || !parameter || (verb.name !== 'create' && parameter.type !== 'SLOTS')) return [];
  const concerned = [...to.key ? [] : view.model.lists.get(to.name) ?? [], ...items];
  const obstacle = concerned.map((item) => itemObstacle(view.model, verb.name, item)).find(Boolean);
  return hindered(withKindNamed(offerOf(view, to, verb, { [parameter.key]: names.join(',') })),
    obstacle ?? (parameter.type === 'SLOTS' ? bindingObstacle(items) : ''));
}));

/** A drive on the shelf goes by its serial. @type {(view: View, serial: string) => Offer[]} */
function shelfOffers(view, serial) {
  const [drive, kind] = [find(view.model, 'shelf', serial), view.model.kinds.get('drive')];
  return kind?.verbs.filter(({ parameters }) => parameters.some(({ key }) => key === 'serial')).map((verb) =>
    hindered(offerOf(view, kind, verb, { serial }, drive && [drive]),
      drive ? itemObstacle(view.model, verb.name, drive) : 'It is not on the shelf any more.')) ?? [];
}

/** @type {(view: View, selection: Selection) => Offer[]} */
function allOffers(view, selection) {
  const { names } = selection;
  const kind = view.model.kinds.get(selection.kind);
  const items = chosenItems(view.model, selection);
  if (!kind) return [];
  if (kind.name === 'shelf') return shelfOffers(view, names[0]);
  if (names.length === 0) return kindOffers(view, kind).map((offer, place) => ({ ...offer, opens: place === 0 }));
  const making = kind.name === 'array' ? view.model.catalog.flatMap((other) => kindOffers(view, other)) : [];
  return [...making, ...ownOffers(view, kind, names, items), ...buildingOffers(view, kind, names, items)];
}

/** @type {(view: View, selection: Selection) => {leading: Offer[], others: Offer[]}} */
export function offersFor(view, selection) {
  const offers = allOffers(view, selection);
  const leading = selection.names.length > 0 && LEADING[selection.kind];
  if (!leading) return { leading: offers, others: [] };
  /** @type {(offer: Offer) => number} */
  const placeOf = ({ kind, verb }) => leading.indexOf(`${kind} ${verb.name}`);
  return {
    leading: offers.filter((offer) => placeOf(offer) >= 0).sort((a, b) => placeOf(a) - placeOf(b)),
    others: offers.filter((offer) => placeOf(offer) < 0),
  };
}

/** @type {(view: View) => Offer[]} */
export const headerOffers = (view) => allOffers(view, { kind: 'clock', names: [''] })
  .filter(({ verb }) => verb.name === 'advance')
  .map((offer) => ({ ...offer, label: 'Advance 5m', fixed: { time: '5m' }, quick: true }));
