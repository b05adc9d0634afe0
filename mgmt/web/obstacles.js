// Why a command cannot work in the array's present state. Whatever is not foreseen here, the array itself refuses.
import { find, is, isDark, isFastPair, snapshotsOf } from './model.js';
import { some } from './text.js';

/** @import {DataOf, Drive, Item, Model} from './types.js' */

/**
 * The verbs, with spaces between them; whether they are hindered; and by what.
 * @typedef {[string, unknown, string]} Rule
 */

const MOST_CONTROLLERS = 12;
const ZONE_SLOTS = 15;

/** These verbs of these kinds change the configuration, which is on the system drives. */
const STORED_KINDS =
  ['group', 'lun', 'pool', 'consistency-group', 'cache', 'fast-cache', 'spares', 'spare-pool', 'array'];
const STORED_VERBS = ['create', 'destroy', 'rename', 'expand', 'snapshot', 'clone', 'restore', 'migrate', 'join',
  'hold', 'release', 'trespass', 'accept-loss', 'set'];

/** The exceptions. Of a LUN's settings, `volatile` is not stored there. @type {Record<string, boolean>} */
const IS_STORED = { 'drive copy': true, 'fast-vp pause': true, 'fast-vp resume': true, 'lun set': false };

/** @type {(items: Item[]) => string} */
const namesOf = (items) => some(items.map(({ name }) => name));

/** @type {(item: Item) => Item[]} */
const lunsIn = ({ users }) => users.filter((user) => is(user, 'lun'));

/** @type {(drive: Drive, model: Model) => boolean} */
function isZoneOff({ slot }, model) {
  const [bus, enclosure, place] = slot.split('_');
  const zones = find(model, 'enclosure', `${bus}_${enclosure}`)?.data['zones-off'] ?? '';
  return zones.includes(String(Math.floor(Number(place) / ZONE_SLOTS)));
}

/** @type {(item: Item<{faults: string[], record: string}>) => Rule[]} */
const testingRules = ({ state, data }) => [
  ['heal', data.faults.length === 0, 'It has no injected faults.'],
  ['online', state === 'online', 'It is online.'],
  ['mark', data.record !== 'on', 'It is not being recorded.'],
  ['trace', data.record === 'none', 'It has no record.'],
];

/** @type {(item: Item) => Rule[]} */
const pausingRules = ({ state }) => [
  ['pause', state === 'paused', 'It is paused.'],
  ['resume', state !== 'paused', 'It is not paused.'],
];

/**
 * The first rule that applies is given.
 * @type {{[K in keyof DataOf]?: (item: Item<DataOf[K]>, model: Model) => Rule[]}}
 */
const RULES = {
  drive: ({ state, data }, model) => [
    ['pull fail heal fault copy move erase format', state === 'pulled', 'The slot is empty.'],
    ['insert', state !== 'pulled', 'The slot is occupied.'],
    ['discard', state !== 'pulled', 'It is still in its slot.'],
    ['heal', isDark(model), 'It cannot come back while the array has no power or no controller.'],
    ['heal', isZoneOff(data, model), 'It cannot come back while its enclosure gives it no power.'],
    ['heal', !['failed', 'offline', 'not-ready'].includes(state) && data.faults.length === 0 && data.slow === 'off',
      'There is nothing to heal.'],
    ['fail', state === 'failed', 'It has failed already.'],
    ['fault', state === 'foreign', 'It is foreign.'],
    ['format', state !== 'foreign', 'It is not foreign.'],
    ['copy', !data.group, 'It is in no group.'],
    ['copy erase', state === 'failed' || state === 'offline', 'It is not working.'],
    ['copy', find(model, 'group', data.group)?.state === 'faulted', 'Its group is faulted.'],
    ['erase', data.group, `It is in group ${data.group}.`],
    ['erase', state === 'system', 'It is a system drive.'],
  ],
  shelf: ({ data }) => [['discard', data.group, `Group ${data.group} needs it until a spare has taken its place.`]],
  group: (group, model) => [
    ['destroy rename create', group.data.pool, `It is private to pool ${group.data.pool}.`],
    ['destroy rename create', isFastPair(model)(group), 'It is a pair of FAST Cache.'],
    ['destroy', lunsIn(group).length > 0, `It holds ${namesOf(lunsIn(group))}.`],
    ['verify clear-report create', group.state === 'faulted', 'It is faulted.'],
    ['release', group.data.hold === null, 'It has no hold.'],
  ],
  lun: (lun, model) => [
    ['expand restore migrate record', lun.data.type === 'snapshot', 'It is a snapshot.'],
    ['snapshot clone restore', !lun.data.pool, 'It is in no pool.'],
    ['snapshot clone restore migrate crash', find(model, 'pool', lun.data.pool)?.state === 'faulted',
      'Its pool is faulted.'],
    ['migrate crash', find(model, 'group', lun.data.group)?.state === 'faulted', 'Its group is faulted.'],
    ['trespass', model.status.sps.every(({ name, state }) => name === lun.data.owner || state !== 'up'),
      'No other controller is up.'],
    ['expand', lun.data.type === 'classic' && find(model, 'group', lun.data.group)?.state === 'faulted',
      'Its group is faulted.'],
    ['join', lun.data.pool, 'It is in a pool.'],
    ['restore', snapshotsOf(lun).length === 0, 'It has no snapshots.'],
    ['destroy', snapshotsOf(lun).length > 0, `Destroy its snapshots first: ${namesOf(snapshotsOf(lun))}.`],
    ['destroy restore', lun.data.mounted, `It is mounted on ${lun.data.mounted}.`],
    ['destroy restore', lun.data.device, `It is attached to ${lun.data.device}.`],
    ['crash', lun.data.volatile === 'off', 'It is not volatile.'],
    ...testingRules(lun),
  ],
  fs: (fs) => [
    ['destroy', fs.data.open > 0, 'It has open files.'],
    ['sync evict', fs.state === 'offline', 'It is offline.'],
    ...testingRules(fs),
  ],
  pool: (pool) => [
    ['destroy', lunsIn(pool).length > 0, `It holds ${namesOf(lunsIn(pool))}.`],
    ['relocate check create', pool.state === 'faulted', 'It is faulted.'],
    ['pause resume stop', pool.data.relocation === 'idle', 'It is not relocating.'],
  ],
  sp: ({ state, data }, { status: { power } }) => [
    ['fail', state === 'down', 'It is down.'],
    ['boot', state === 'up', 'It is up.'],
    ['boot', power.state === 'off', 'The power is off.'],
    ['boot', power.faults.includes(`side-${data.side.toLowerCase()}`), `Side ${data.side} has no power.`],
  ],
  power: ({ state, data: { faults } }) => [
    ['off', faults.includes('ac-a') && faults.includes('ac-b'), 'The mains are off.'],
    ['on', state === 'on' && !faults.includes('ac-a') && !faults.includes('ac-b'), 'The mains are on.'],
    ['cut', state === 'off', 'The array is off.'],
    ['heal', faults.length === 0, 'No part has failed.'],
  ],
  enclosure: ({ state }) => [['off', state === 'off', 'It is off.'], ['on', state === 'on', 'It is on.']],
  job: ({ state }) => [
    ['pause resume cancel', ['done', 'failed', 'cancelled'].includes(state), 'It has ended.'],
    ['resume', state === 'running', 'It is running.'],
  ],
  cache: (_, model) => [['flush', isDark(model), 'The array has no power or no controller.']],
  'fast-cache': ({ state }) => [
    ['create', state !== 'none', 'FAST Cache exists already.'],
    ['expand shrink destroy', state === 'none', 'There is no FAST Cache.'],
  ],
  'fast-vp': pausingRules,
  clock: pausingRules,
};

/** @type {(model: Model, verb: string, item: Item) => string} */
export function itemObstacle(model, verb, item) {
  const rulesOf = /** @type {Record<string, (item: Item, model: Model) => Rule[]>} */ (RULES)[item.kind.name];
  return rulesOf?.(item, model).find(([verbs, applies]) => applies && verbs.split(' ').includes(verb))?.[2] ?? '';
}

/** @type {(drives: Item[]) => string} */
export function bindingObstacle(drives) {
  const drive = drives.find(({ state }) => state !== 'unbound' && state !== 'system');
  if (!drive) return '';
  return `${drive.name} is ${drive.data.group ? `in group ${drive.data.group}` : drive.state}.`;
}

/** @type {(model: Model, kind: string, verb: string) => string} */
export function arrayObstacle(model, kind, verb) {
  const { problems, sps } = model.status;
  if (kind === 'sp' && verb === 'add' && sps.length === MOST_CONTROLLERS) return 'The array has all twelve.';
  if (!(IS_STORED[`${kind} ${verb}`] ?? (STORED_KINDS.includes(kind) && STORED_VERBS.includes(verb)))) return '';
  if (isDark(model)) return 'The array has no power or no controller.';
  return problems.some(({ alert, severity }) => alert === 'system-drives-missing' && severity === 'faulted')
    ? 'No system drive is in reach, so the configuration cannot be changed.' : '';
}
