// What the inspector says about items, apart from their commands.
import { button, byPlace, cellPart, grid, list, make, set, setAttributes } from './dom.js';
import { attributeField, fieldOf, listedNames } from './fields.js';
import { idOf, is, reach, snapshotsOf } from './model.js';
import { capital, count, faultText, kindName, latency, size, tone } from './text.js';

/** @import {Field} from './fields.js' */
/** @import {Cell, Drive, Item, Lun, Model, Part} from './types.js' */

const MOST_RELATIVES = 16;

/** Any other kind has those of its `list`. @type {Record<string, string[]>} */
const FACTS = {
  drive: ['type', 'size', 'serial', 'group', 'errors', 'iops', 'latency', 'busy'],
  shelf: ['type', 'size', 'slot', 'group'],
  group: ['layout', 'size', 'free', 'pool', 'rate', 'lost'],
  lun: ['type', 'size', 'allocated', 'group', 'pool', 'origin', 'owner', 'mounted', 'device', 'wwn', 'failovers',
    'failures'],
  pool: ['size', 'used', 'reserved', 'free', 'relocation', 'planned'],
  sp: ['side', 'pair', 'shared-memory', 'used', 'dirty'],
  cache: ['size', 'dirty', 'write', 'read-hit-ratio'],
  'fast-cache': ['size', 'dirty', 'hit-ratio'],
  spares: ['delay', 'policy', 'rules', 'service'],
  power: ['faults'],
  clock: ['now', 'speed'],
  array: ['engine', 'timing', 'host-sync'],
};

/** @type {() => Part<[Field, Item][]>} */
function fieldsPart() {
  const element = make('dl');
  const show = list(element, ([{ title }]) => title, /** @returns {Part<[Field, Item]>} */ ([{ title, help }]) => {
    const [term, value] = [make('dt', '', title), cellPart('dd')];
    setAttributes(term, { title: help });
    return {
      element: make('div', '', term, value.element),
      show([field, item]) {
        const cell = field.cell(item);
        // A rate that came and went with the load would move the buttons below it.
        value.show(field.isNumber && !cell.text ? { text: '–' } : cell);
      },
    };
  });
  return { element, show };
}

/** @type {() => Part<Item[]>} */
export function factsPart() {
  const { element, show } = fieldsPart();
  return {
    element,
    show: (items) => show(items.length !== 1 ? [] : (FACTS[items[0].kind.name] ?? listedNames(items[0].kind))
      .filter((name) => name !== 'state').map((name) => [fieldOf(items[0].kind, name), items[0]])),
  };
}

/** @type {() => Part<Item[]>} */
export function attributesPart() {
  const fields = fieldsPart();
  const element = make('details', '', make('summary', '', 'Every attribute'), fields.element);
  return {
    element,
    show([item, ...more]) {
      element.hidden = !item || more.length > 0;
      fields.show(element.hidden ? [] : item.kind.attributes.filter(({ name }) => name in item.data)
        .map(({ name }) => [attributeField(item.kind, name), item]));
    },
  };
}

/** @type {() => Part<Item[]>} */
export function troublesPart() {
  const element = make('ul', 'troubles');
  const show = list(element, byPlace, /** @returns {Part<Cell>} */ () => {
    const line = make('li');
    return { element: line, show: (cell) => set(line, cell.text, cell.tone) };
  });
  return {
    element,
    show: (items) => show(items.flatMap(({ problems, faults, data: { reason }, state }) => [
      ...problems.map(({ message, severity }) => ({ text: message, tone: tone(severity) })),
      ...reason && !problems.some(({ message }) => message.includes(String(reason).replace(/^it /, '')))
        ? [{ text: capital(String(reason)), tone: tone(state) }] : [],
      ...faults.map((fault) => ({ text: `Injected: ${faultText(fault)}`, tone: 'fault' })),
    ])),
  };
}

/** @type {(heading: string, className: string, relativesOf: (items: Item[]) => Item[]) => Part<Item[]>} */
function relativesPart(heading, className, relativesOf) {
  /** @type {Item[]} */
  let relatives = [];
  let most = MOST_RELATIVES;
  const chips = make('ul', `chips ${className}`);
  const showChips = list(chips, ({ id }) => id ?? '', () => cellPart('li'));
  const more = button('link', '', () => {
    most *= 8;
    draw();
  });
  const element = make('div', '', make('h3', '', heading), chips, more);

  function draw() {
    element.hidden = relatives.length === 0;
    more.hidden = relatives.length <= most;
    set(more, `Show more of the ${relatives.length}`);
    showChips(relatives.slice(0, most).map(({ id, kind, name, state }) => {
      const label = `${kind.name === 'drive' ? '' : kindName(kind.name)} ${name}`.trim();
      return ['good', 'plain'].includes(tone(state)) ? { id, text: label }
        : { id, text: `${label} ${state}`, tone: tone(state) };
    }));
  }

  return {
    element,
    show(items) {
      relatives = relativesOf(items).sort((a, b) => b.rank - a.rank);
      draw();
    },
  };
}

/** @type {() => Part<Item[]>[]} */
export const relativesParts = () => [
  relativesPart('Snapshots', 'users', (items) => items.filter((item) => is(item, 'lun')).flatMap(snapshotsOf)),
  relativesPart('Needed by', 'users', (items) => reach(items, 'users')),
  relativesPart('Depends on', 'needs', (items) => reach(items, 'needs')),
];

/** @type {(lun: Lun, model: Model) => Cell[][]} */
const pathRows = (lun, { status }) => status.sps.map(({ name, state }) => {
  const [primary, mirror] = lun.cached.find((line) => line.startsWith(`${name} `))?.split(' ').slice(1) ?? [];
  const faults = lun['fault-details'].filter(({ path }) => path === name).map(({ kind }) => kind);
  const isFaulty = state === 'up' && faults.length > 0;
  return [
    { text: name, id: idOf('sp', name), note: name === lun.owner ? 'owner' : '' },
    isFaulty ? { text: faults.join(', '), tone: 'fault' } : { text: state, tone: tone(state) },
    ...[primary, mirror].map((bytes) => ({ text: Number(bytes) > 0 ? size(Number(bytes)) : '–' })),
  ];
});

/** @type {(drive: Drive) => Cell[][]} */
function latencyRows({ latencies }) {
  const most = Math.max(...latencies.map(({ requests }) => requests));
  const bounds = [...new Set(latencies.map((one) => one['up-to'] ?? Infinity))].sort((a, b) => a - b);
  return bounds.map((bound) => [
    { text: bound === Infinity ? 'longer' : latency(bound) },
    ...['read', 'write', 'flush'].map((op) => {
      const bucket = latencies.find((one) => one.op === op && (one['up-to'] ?? Infinity) === bound);
      return bucket ? { text: count(bucket.requests), share: bucket.requests / most } : { text: '' };
    }),
  ]);
}

/**
 * @param {string} heading
 * @param {string[]} titles
 * @param {(item: Item, model: Model) => Cell[][]} rowsOf
 * @returns {Part<[Item[], Model]>}
 */
function gridPart(heading, titles, rowsOf) {
  const table = grid(titles);
  const element = make('div', '', make('h3', '', heading), table.element);
  return {
    element,
    show([items, model]) {
      const rows = items.length === 1 ? rowsOf(items[0], model) : [];
      element.hidden = rows.length === 0;
      table.show(rows);
    },
  };
}

/** @type {() => Part<[Item[], Model]>[]} */
export const gridParts = () => [
  gridPart('Paths, and where it is cached', ['Controller', 'Path', 'Cached', 'Mirrored'],
    (item, model) => is(item, 'lun') && !item.data.pool ? pathRows(item.data, model) : []),
  gridPart('Paths, and where its pool is cached', ['Controller', 'Path', 'Cached', 'Mirrored'],
    (item, model) => is(item, 'lun') && item.data.pool ? pathRows(item.data, model) : []),
  gridPart('Latencies since the array started', ['Up to', 'Reads', 'Writes', 'Flushes'],
    (item) => is(item, 'drive') ? latencyRows(item.data) : []),
];
