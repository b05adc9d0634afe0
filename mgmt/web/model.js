// The array's objects as items of one shape, with what is wrong with each and what depends on what.
import { tone } from './text.js';

/** @import {Attributes, DataOf, Item, Kind, Look, Mark, Model, Problem, Selection} from './types.js' */

/** @type {Record<string, number>} */
const RANKS = { faulted: 4, bad: 4, degraded: 3, poor: 3, busy: 2, warning: 2 };
const FAULT_RANK = 1;

/** @type {(kind: string, name?: string|number|null) => string} */
export const idOf = (kind, name) => `${kind} ${name ?? ''}`;

/** @type {<K extends keyof DataOf>(model: Model, kind: K) => Item<DataOf[K]>[]} */
export const itemsOf = (model, kind) => /** @type {Item<never>[]} */ (model.lists.get(kind) ?? []);

/** @type {<K extends keyof DataOf>(model: Model, kind: K, name?: string) => Item<DataOf[K]>|undefined} */
export const find = (model, kind, name) => /** @type {Item<never>|undefined} */ (model.items.get(idOf(kind, name)));

/** @type {<K extends keyof DataOf>(item: Item, kind: K) => item is Item<DataOf[K]>} */
export const is = (item, kind) => item.kind.name === kind;

/** @type {(model: Model, problem: Pick<Problem, 'kind'|'name'>) => Item|undefined} */
export const subjectOf = ({ items }, { kind, name }) => items.get(idOf(kind, name)) ?? items.get(idOf(kind));

/** @type {(model: Model, selection?: Selection) => Item[]} */
export const chosenItems = ({ items }, selection) =>
  selection?.names.flatMap((name) => items.get(idOf(selection.kind, name)) ?? []) ?? [];

/** @type {(model: Model) => boolean} */
export const isDark = ({ status }) => status.power.state === 'off' || status.sps.every(({ state }) => state !== 'up');

/** @type {(lun: Item) => Item[]} */
export const snapshotsOf = (lun) => lun.users.filter((user) => user.data.origin === lun.name);

/**
 * All that the items need, or all that use them, however indirectly.
 * @type {(items: Item[], way: 'needs'|'users') => Item[]}
 */
export function reach(items, way) {
  const found = new Set(items.flatMap((item) => item[way]));
  for (const item of found) for (const next of item[way]) found.add(next);
  return [...found];
}

/** @type {(model: Model, selection?: Selection) => Map<string, Mark>} */
export function marksOf(model, selection) {
  const chosen = chosenItems(model, selection);
  /** @type {(items: Item[], mark: Mark) => [string, Mark][]} */
  const marked = (items, mark) => items.map(({ id }) => [id, mark]);
  return new Map([
    ...marked(reach(chosen, 'needs'), 'needed'),
    ...marked(reach(chosen, 'users'), 'dependent'),
    ...marked(chosen, 'chosen'),
  ]);
}

/** @type {(item: Item, model: Model) => string[]} */
function idsNeededBy(item, model) {
  /** @type {(kind: string, names: string[]) => string[]} */
  const ids = (kind, names) => names.filter(Boolean).map((name) => idOf(kind, name));
  if (is(item, 'drive')) return [idOf('enclosure', item.name.replace(/_\d+$/, ''))];
  if (is(item, 'group')) {
    // The slot of a member that is away may hold another drive by now.
    return ids('drive', item.data.drives.filter((slot) => find(model, 'drive', slot)?.data.group === item.name));
  }
  if (is(item, 'pool')) return ids('group', item.data.groups);
  if (is(item, 'consistency-group')) return ids('lun', item.data.luns);
  if (is(item, 'fast-cache')) {
    return ids('group', itemsOf(model, 'group').filter(isFastPair(model)).map(({ name }) => name));
  }
  if (!is(item, 'lun')) return [];
  const { parts, pool, origin, owner } = item.data;
  const usesFlash = item.data['fast-cache'] === 'on' && model.status['fast-cache'].state !== 'none';
  return [...ids('group', parts.map((part) => part.split(' ')[1])), ...ids('pool', [pool]), ...ids('lun', [origin]),
    idOf('sp', owner), ...usesFlash ? [idOf('fast-cache')] : []];
}

/** @type {(model: Model) => (group: Item<DataOf['group']>) => boolean} */
export const isFastPair = ({ status }) => ({ name }) =>
  status['fast-cache'].state !== 'none' && /^fast-cache\.\d+$/.test(name);

/** @type {(now: Attributes, before: Attributes|undefined, seconds: number) => Item['rate']} */
const rateOf = (now, before, seconds) => (counter) =>
  before ? Math.max(Number(now[counter]) - Number(before[counter]), 0) / seconds : 0;

/** @type {(kind: Kind, data: Attributes, at: number, former?: Model) => Item} */
function itemOf(kind, data, at, former) {
  const name = kind.key ? String(data[kind.key]) : '';
  const id = idOf(kind.name, name);
  const state = String(data.state ?? data.health ?? '');
  const faults = kind.key && Array.isArray(data.faults) ? data.faults.map(String) : [];
  const rank = RANKS[tone(state)] ?? (faults.length > 0 ? FAULT_RANK : 0);
  const rate = rateOf(data, former?.items.get(id)?.data, (at - (former?.at ?? 0)) / 1000);
  return { id, kind, name, data, state, rank, problems: [], faults, rate, needs: [], users: [] };
}

/**
 * Rates are measured from `former`. The shelf becomes a kind of its own, whose drives go by their serials.
 * @type {(look: Look, former?: Model) => Model}
 */
export function modelOf(look, former) {
  const { catalog, status, shelf, at } = look;
  const kinds = catalog.flatMap((kind) => kind.name !== 'drive' ? kind
    : [kind, { ...kind, name: 'shelf', key: 'serial', help: 'Drives that are in no slot.' }]);
  const since = former?.status.started === status.started ? former : undefined;
  const hasRates = since !== undefined;
  const lists = new Map(kinds.map((kind) => {
    const all = kind.name === 'shelf' ? shelf : kind.name === 'array' ? status : status[kind.directory] ?? [];
    return [kind.name, /** @type {Attributes[]} */ ([all].flat()).map((data) => itemOf(kind, data, at, since))];
  }));
  const items = new Map([...lists.values()].flat().map((item) => [item.id, item]));
  const model = { ...look, kinds: new Map(kinds.map((kind) => [kind.name, kind])), items, lists, hasRates };
  for (const problem of status.problems) {
    const item = subjectOf(model, problem);
    if (!item) continue;
    item.problems.push(problem);
    item.rank = Math.max(item.rank, RANKS[problem.severity]);
  }
  for (const item of items.values()) {
    item.needs = [...new Set(idsNeededBy(item, model))].flatMap((id) => items.get(id) ?? []);
    for (const needed of item.needs) needed.users.push(item);
  }
  return model;
}
