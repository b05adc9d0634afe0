// How each fact about an item is shown. An attribute that has no field here is shown by its type in the catalog.
import { idOf, is, snapshotsOf } from './model.js';
import { count, duration, kindName, capital, latency, percent, plural, raid, size, title, tone } from './text.js';

/** @import {Cell, Item, Kind} from './types.js' */

/** @typedef {{title: string, help?: string, isNumber?: boolean, cell: (item: Item) => Cell}} Field */

const NUMBER_TYPES = ['SIZE', 'TIME', 'PERCENT', 'ID'];

/** The kinds that attributes name. @type {Record<string, string>} */
const LINKS = { group: 'group', pool: 'pool', origin: 'lun', owner: 'sp' };

/** @type {Record<string, string>} */
const TITLES = { wwn: 'WWN', mounted: 'Mounted on', origin: 'Snapshot of', luns: 'LUNs', 'fast-cache': 'FAST Cache' };

/** @type {(value: unknown, type?: string) => string} */
function valueText(value, type) {
  const separator = type === 'NAMES' || type === 'SLOTS' ? ' ' : '\n';
  if (Array.isArray(value)) return value.map((one) => valueText(one)).join(separator);
  if (value === null || value === undefined) return '';
  if (typeof value === 'object') return Object.entries(value).map(([key, one]) => `${key}=${one}`).join(' ');
  if (typeof value !== 'number') return String(value);
  return type === 'SIZE' ? size(value) : type === 'TIME' ? duration(value) : `${value}${type === 'PERCENT' ? '%' : ''}`;
}

/** @type {(kind: Kind, name: string) => Field} */
export function attributeField(kind, name) {
  const { type = '', help = '' } = kind.attributes.find((attribute) => attribute.name === name) ?? {};
  return {
    title: TITLES[name] ?? title(name),
    help,
    isNumber: NUMBER_TYPES.includes(type),
    cell: ({ data: { [name]: value } }) => ({
      text: valueText(value, type),
      order: typeof value === 'number' ? value : undefined,
      id: name in LINKS && value ? idOf(LINKS[name], String(value)) : undefined,
    }),
  };
}

/** @type {(kind: string, name: string) => string} */
export const headingOf = (kind, name) => `${capital(kindName(kind === 'shelf' ? 'drive' : kind))} ${name}`.trim();

/** @type {(item: Item) => Cell} */
export function stateCell({ kind, data, state, rank, faults, problems }) {
  const isUnderWay = kind.name !== 'pool' && ['rebuilding', 'copying', 'running', 'held'].includes(state);
  const notes = [
    faults.length > 0 && plural(faults.length, 'fault'),
    data.slow === 'on' ? 'slow' : problems.length > 0 && ['good', 'plain'].includes(tone(state)) && 'alert',
  ];
  return {
    text: isUnderWay && 'progress' in data ? `${state} ${data.progress}%` : state,
    tone: tone(state),
    order: rank,
    note: notes.filter(Boolean).join(', '),
    noteTone: faults.length > 0 ? 'fault' : 'poor',
  };
}

/** @type {(item: Item) => number} */
const requestsOf = ({ rate }) => rate('reads') + rate('writes');

/** @type {(number: number, text: (number: number) => string) => Cell} */
const numberCell = (number, text) => ({ text: number > 0 ? text(number) : '', order: number });

/** @type {Record<string, Field>} */
const FIELDS = {
  name: { title: 'Name', cell: ({ id, name }) => ({ text: name, id }) },
  state: { title: 'State', cell: stateCell },
  iops: { title: 'IOPS', isNumber: true, cell: (item) => numberCell(requestsOf(item), count) },
  latency: {
    title: 'Latency',
    isNumber: true,
    cell: (item) => numberCell((item.rate('read-time') + item.rate('write-time')) / requestsOf(item) || 0, latency),
  },
  busy: {
    title: 'Busy',
    isNumber: true,
    cell: ({ rate }) => numberCell(Math.min(rate('busy-time'), 1), (share) => percent(share, 1)),
  },
  layout: {
    title: 'Layout',
    cell: (item) => ({ text: is(item, 'group') ? raid(item.data.level, item.data.drives.length) : '' }),
  },
  place: {
    title: 'Group or pool',
    cell: (item) => attributeField(item.kind, item.data.pool ? 'pool' : 'group').cell(item),
  },
  snapshots: { title: 'Snapshots', isNumber: true, cell: (item) => numberCell(snapshotsOf(item).length, String) },
  taken: {
    title: 'Taken',
    cell({ data }) {
      // A private group has no free space, however empty its pool is.
      if (data.pool) return { text: 'by its pool', order: 0 };
      const [used, all] = [Number(data.size) - Number(data.free), Number(data.size)];
      return { text: percent(used, all), order: used / all || 0, share: used / all || 0 };
    },
  },
};

/** @type {(kind: Kind, name: string) => Field} */
export const fieldOf = (kind, name) =>
  name === 'name' ? { ...FIELDS.name, title: title(kind.key) } : FIELDS[name] ?? attributeField(kind, name);

/** @type {(kind: Kind) => string[]} */
export const listedNames = ({ attributes }) => attributes.filter(({ listed }) => listed).map(({ name }) => name);
