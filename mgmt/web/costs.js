// What a command would lose. One that has a cost asks first.
import { find, is, isFastPair, itemsOf, reach } from './model.js';
import { plural, raid, some } from './text.js';

/** @import {Group, Item, Model} from './types.js' */

/**
 * How many more members the group is sure to survive losing. Negative if it has lost too many.
 * @type {(group: Group, isAway: (slot: string) => boolean) => number}
 */
function margin({ level, drives }, isAway) {
  const away = drives.map((slot) => Number(isAway(slot)));
  if (level === 10) return Math.min(...away.map((one, place) => 1 - one - away[place ^ 1]));
  return ({ 1: drives.length - 1, 3: 1, 5: 1, 6: 2 }[level] ?? 0) - away.reduce((sum, one) => sum + one);
}

/** @type {(model: Model, drives: Item[]) => {group: Item<Group>, left: number}[]} */
function weakenedBy(model, drives) {
  const leaving = new Set(drives.map(({ name }) => name));
  return [...new Set(drives.flatMap(({ users }) => users))].filter((item) => is(item, 'group')).flatMap((group) => {
    /** @type {(slot: string) => boolean} */
    const isAway = (slot) => {
      const drive = find(model, 'drive', slot);
      return drive?.data.group !== group.name || !['member', 'copying'].includes(drive.state);
    };
    const losesOne = group.data.drives.some((slot) => leaving.has(slot) && !isAway(slot));
    const left = margin(group.data, (slot) => isAway(slot) || leaving.has(slot));
    return losesOne && group.state !== 'faulted' ? [{ group, left }] : [];
  });
}

/** @type {(model: Model, weakened: {group: Item<Group>, left: number}) => string} */
function describe(model, { group, left }) {
  const luns = reach([group], 'users').filter((item) => is(item, 'lun')).map(({ name }) => name);
  const name = `Group ${group.name}, ${raid(group.data.level, group.data.drives.length)},`;
  if (left < 0) {
    const victims = isFastPair(model)(group) ? 'the LUNs with dirty pages there' : some(luns);
    return `${name} would be faulted${victims && `, and ${victims} would go offline`}.`;
  }
  const risk = left === 0 ? 'one more failure could fault it' : `it could survive ${plural(left, 'more failure')}`;
  return `${name} would be degraded until a drive has been rebuilt, and ${risk}.` +
    (luns.length > 0 ? ` It serves ${some(luns)}.` : '');
}

/** @type {(model: Model, drives: Item[]) => string} */
const outageOf = (model, drives) =>
  weakenedBy(model, drives).filter(({ left }) => left < 0).map((one) => describe(model, one)).join(' ');

/** @type {(model: Model, drives: Item[]) => string} */
function replacementOf(model, drives) {
  if (drives[0].state === 'system') return 'This system drive works, and holds a copy of the configuration.';
  if (drives[0].state === 'rebuilding') return 'This drive is being rebuilt. The rebuild would start again.';
  const faulted = drives[0].users.find(({ state }) => state === 'faulted');
  if (faulted) return `Group ${faulted.name} is faulted, and needs its own drives back. A blank one cannot be rebuilt.`;
  const [weakened] = weakenedBy(model, drives);
  return weakened ? `This drive works. ${describe(model, weakened)} Copy moves its data with no such risk.` : '';
}

/** @type {(_: Model, items: Item[]) => string} */
const dataOf = (_, [{ name }]) => `All that ${name} holds would be lost for good.`;

const restored = () => 'What has been written since the snapshot would be lost.';
const wiped = () => 'What the drive holds would be lost for good.';
const crashed = () => 'What has not been synced could be lost.';
const abandoned = () => 'Writes that were acknowledged could be lost for good, and older data read in their place.';
const blackout = () => 'Every LUN would go offline.';

/** @type {Record<string, (model: Model, items: Item[]) => string>} */
const COSTS = {
  'drive pull': outageOf,
  'drive fail': outageOf,
  'drive replace': replacementOf,
  'drive discard': wiped,
  'drive erase': wiped,
  'drive format': wiped,
  'enclosure off': (model, [{ users }]) => outageOf(model, users).replace(/^G/, 'With every zone off, g'),
  'lun destroy': dataOf,
  'fs destroy': dataOf,
  'lun crash': crashed,
  'fs crash': crashed,
  'lun accept-loss': abandoned,
  'pool accept-loss': abandoned,
  'lun restore': restored,
  'consistency-group restore': restored,
  'sp fail': (model) => itemsOf(model, 'sp').filter(({ state }) => state === 'up').length === 1
    ? `This is the last controller. ${blackout()}` : '',
  'power cut': blackout,
  'array stop': () => `${blackout()} Only 'lunbox up' in a shell starts the array again.`,
};

/** @type {(model: Model, command: string, items: Item[]) => string} */
export const costOf = (model, command, items) => items.length > 0 ? COSTS[command]?.(model, items) ?? '' : '';
