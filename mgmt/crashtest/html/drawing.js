// Drawing the part of a scene that is in view. Its cost depends on the size of the view far more than on the run's.
import { clamp, shortened, svg } from './elements.js';
import { firstFrom, laneKey } from './run.js';
import { fateOf, isLost } from './scene.js';

/** @typedef {import('./run.js').Entry} Entry */
/** @typedef {import('./scene.js').Scene} Scene */
/** @typedef {{key: string, lane: import('./run.js').Lane, top: number, height: number}} Row */

/**
 * @typedef {object} View
 * @property {Scene} scene
 * @property {number} start The column at the left edge. It and `span` need not be whole.
 * @property {number} span
 * @property {number} gutter The width of the lanes' names.
 * @property {number} width
 * @property {number} height
 * @property {Row[]} rows Those that can be seen, where they are on the screen. The printed lane is last.
 * @property {(key: string) => number | undefined} middleOf Any lane, even one that is scrolled away.
 * @property {Entry | null} selected
 * @property {Set<Entry> | null} matches
 */

export const AXIS_HEIGHT = 44;
export const CHARACTER_WIDTH = 7.3;
const SMALL_CHARACTER_WIDTH = 6.6;
export const RIGHT_MARGIN = 14;

// The widths of a column from which an entry has a shape of its own, and from which that has its name in it.
const SHAPE_WIDTH = 9;
export const NAMED_WIDTH = 50;

/** @param {View} view */
const columnWidth = ({ width, gutter, span }) => (width - gutter - RIGHT_MARGIN) / span;

/**
 * @param {View} view
 * @param {number} column
 */
const xOf = (view, column) => view.gutter + (column - view.start) * columnWidth(view);

/**
 * @param {View} view
 * @param {number} x
 */
export const columnAt = (view, x) => view.start + (x - view.gutter) / columnWidth(view);

/** @param {{top: number, height: number}} row */
export const middleOfRow = ({ top, height }) => top + height - 15;

/**
 * @param {View} view
 * @param {Entry[]} entries
 */
const inView = ({ start, span }, entries) =>
  entries.slice(firstFrom(entries, Math.floor(start)), firstFrom(entries, start + span));

/**
 * @param {string} className
 * @param {number} x
 * @param {number} y
 * @param {number} width
 * @param {number} height
 */
const box = (className, x, y, width, height, rx = 0) => svg('rect', { class: className, x, y, width, height, rx });

/**
 * @param {string} className
 * @param {number} x
 * @param {number} y
 * @param {string} text
 */
const caption = (className, x, y, text) => svg('text', { class: className, x, y }, text);

/**
 * @param {Entry['sort']} sort
 * @param {number} x
 * @param {number} y
 * @param {number} size
 */
export function shape(sort, x, y, size) {
  const half = size / 2;
  if (sort === 'print') return svg('path', { d: `M${x - half} ${y - half}h${size}l${-half} ${size}z` });
  if (sort === 'sync') return box('', x - size / 5, y - size * 0.7, size * 0.4, size * 1.4, 1);
  return box('', x - half, y - half, size, size, sort === 'name' ? half : 1.5);
}

/**
 * @param {View} view
 * @param {Entry} entry
 * @param {number} y
 */
function drawEntry(view, entry, y, leastSize = 0) {
  const [x, room] = [xOf(view, entry.column + 0.5), columnWidth(view)];
  const fate = fateOf(view.scene, entry);
  const isMissed = view.matches && !view.matches.has(entry);
  const group = svg('g', { class: `entry ${entry.sort} ${fate} ${isMissed ? 'missed' : ''}` });
  if (room < NAMED_WIDTH) {
    group.append(shape(entry.sort, x, y, Math.max(leastSize, Math.min(room - 3, 13))));
    return group;
  }
  const name = entry.sort === 'print' ? entry.path.slice(entry.path.lastIndexOf('\n') + 1) : entry.op;
  const label = shortened(name, Math.floor((room - 8) / SMALL_CHARACTER_WIDTH));
  const width = clamp(label.length * SMALL_CHARACTER_WIDTH + 16, 26, room - 3);
  group.append(box('', x - width / 2, y - 10, width, 20, entry.sort === 'name' ? 10 : 3), caption('', x, y + 4, label));
  return group;
}

/**
 * One stroke for all the entries of a kind that share a pixel.
 * @param {Entry[]} entries
 * @param {Scene} scene
 * @param {(entry: Entry) => number} place
 * @param {number} y
 * @param {Set<Entry> | null} matches
 */
function drawTicks(entries, scene, place, y, matches) {
  /** @type {Record<string, Set<number>>} */
  const pixels = { data: new Set(), name: new Set(), sync: new Set(), print: new Set() };
  for (const entry of entries) {
    if (matches && !matches.has(entry)) continue;
    (pixels[fateOf(scene, entry) || entry.sort] ??= new Set()).add(Math.round(place(entry)));
  }
  return Object.entries(pixels).filter(([, xs]) => xs.size > 0).map(([kind, xs]) => {
    const stroke = kind === 'sync' ? `${y + 1}v8` : `${y - 7}v${kind === 'print' ? 14 : 10}`;
    return svg('path', { class: `ticks ${kind}`, d: [...xs].map((x) => `M${x} ${stroke}`).join('') });
  });
}

/**
 * The stretches in which some entries are not safe.
 * @param {View} view
 * @param {Entry[]} entries
 * @param {number} y
 * @param {number} last The column at which they end at the latest.
 */
function traceDoubts(view, entries, y, last) {
  /** @type {[number, number][]} */
  const stretches = [];
  for (const { column, settledBy } of entries) {
    const end = Math.min(settledBy ? settledBy.column + 0.5 : last, last);
    const [from, to] = [Math.max(xOf(view, column + 0.5), 0), Math.min(xOf(view, end), view.width)];
    const before = stretches.at(-1);
    if (from >= to) continue;
    if (before && from <= before[1] + 1) before[1] = Math.max(before[1], to);
    else stretches.push([from, to]);
  }
  return stretches.map(([from, to]) => `M${from} ${y}H${to}`).join('');
}

/**
 * Changes of attributes get no bar, as many programs never sync them, and theirs would hide all others.
 * @param {View} view
 * @param {Row} row
 */
function drawRail(view, row) {
  const { scene } = view;
  const y = middleOfRow(row);
  const changes = row.lane.entries.filter(({ op, to }) => !op.endsWith('attr') && (!to || to === row.key));
  const losses = scene.picked.filter((entry) => isLost(scene, entry) && laneKey(entry) === row.key);
  return svg('g', {}, svg('path', { class: 'rail', d: `M0 ${y}H${view.width}` }),
    svg('path', { class: 'doubt', d: traceDoubts(view, changes, y, scene.entries.length) }),
    svg('path', { class: 'doubt fatal', d: traceDoubts(view, losses, y, scene.cut ?? 0) }));
}

/**
 * @param {View} view
 * @param {Row} row
 */
function drawLane(view, row) {
  const y = middleOfRow(row);
  const entries = inView(view, row.lane.entries);
  return columnWidth(view) < SHAPE_WIDTH
    ? drawTicks(entries, view.scene, ({ column }) => xOf(view, column + 0.5), y, view.matches)
    : entries.filter((entry) => laneKey(entry) === row.key).map((entry) => drawEntry(view, entry, y));
}

/**
 * What the finding is about stays large at any scale. Where two overlap, the earlier is the one that shows.
 * @param {View} view
 * @param {Row} row
 */
function drawPicked(view, row) {
  const y = middleOfRow(row);
  const picked = inView(view, view.scene.picked).filter((entry) => laneKey(entry) === row.key);
  const parts = columnWidth(view) < NAMED_WIDTH ? picked.map((entry) => drawEntry(view, entry, y, 13)).reverse() : [];
  let taken = -Infinity;
  for (const entry of picked) {
    const name = fateOf(view.scene, entry);
    const half = name.length * CHARACTER_WIDTH / 2;
    const x = clamp(xOf(view, entry.column + 0.5), view.gutter + half, view.width - half);
    if (x - half < taken) continue;
    parts.push(caption(`fate ${name}`, x, y - 15, name));
    taken = x + half + 4;
  }
  return parts;
}

/**
 * A line across all lanes for each acknowledgement, and for each sync that makes another lane safe.
 * @param {View} view
 */
function drawGuides(view) {
  const entries = columnWidth(view) < SHAPE_WIDTH ? [] : inView(view, view.scene.entries);
  const settling = new Set(entries.map((entry) => entry.settledBy?.path !== entry.path && entry.settledBy));
  return entries.filter((entry) => entry.sort === 'print' || settling.has(entry)).map(({ sort, column }) =>
    svg('path', { class: `guide ${sort}`, d: `M${xOf(view, column + 0.5)} 0V${view.height}` }));
}

/**
 * An arrow from the old name of a file to its new one.
 * @param {View} view
 */
function drawMoves(view) {
  const { scene } = view;
  const moves = inView(view, columnWidth(view) < SHAPE_WIDTH ? scene.picked : scene.entries).filter(({ to }) => to);
  return moves.flatMap((entry) => {
    const [x, from, to] = [xOf(view, entry.column + 0.5), view.middleOf(entry.path), view.middleOf(entry.to)];
    if (from === undefined || to === undefined || from === to) return [];
    const back = to > from ? -7 : 7;
    const d = `M${x} ${from}V${to}m-4 ${back}l4 ${-back}l4 ${back}`;
    return svg('path', { class: `move ${fateOf(scene, entry)}`, d });
  });
}

/** @param {View} view */
function drawAxis(view) {
  const least = NAMED_WIDTH / columnWidth(view);
  const power = 10 ** Math.max(Math.floor(Math.log10(least)), 0);
  const stride = power * ([1, 2, 5].find((factor) => power * factor >= least) ?? 10);
  return inView(view, view.scene.entries).filter(({ number }) => number > 0 && number % stride === 0)
    .flatMap(({ number, column }) => {
      const [x, half] = [xOf(view, column + 0.5), `#${number}`.length * CHARACTER_WIDTH / 2];
      const isWhole = x - half >= view.gutter && x + half <= view.width;
      return isWhole ? caption('number', x, AXIS_HEIGHT - 6, `#${number}`) : [];
    });
}

/**
 * The crash, the shade over what never happens, and the place of the fix.
 * @param {View} view
 */
function drawFlags(view) {
  const { scene: { cut, fixBefore }, gutter, width, height } = view;
  if (cut === null) return [];
  const cutX = xOf(view, cut);
  const shadeX = clamp(cutX, gutter, width);
  const parts = [box('never', shadeX, AXIS_HEIGHT, width - shadeX, height)];
  let limit = width;
  const flags = [{ kind: 'cut', x: cutX, text: 'power cut' }];
  if (fixBefore) flags.push({ kind: 'fix', x: xOf(view, fixBefore.column), text: 'fix: sync here' });
  for (const { kind, x, text } of flags.filter((flag) => flag.x >= gutter - 1 && flag.x <= width)) {
    const size = text.length * SMALL_CHARACTER_WIDTH + 12;
    limit = clamp(kind === 'cut' ? x - 1 : x + 1 - size, 0, limit - size);
    parts.push(svg('g', { class: `flag ${kind}` }, svg('path', { d: `M${x} 20V${height}` }),
      box('', limit, 2, size, 19, 3), caption('', limit + size / 2, 15.5, text)));
  }
  return parts;
}

/**
 * @param {View} view
 * @param {Row} row
 */
function drawName({ gutter }, row) {
  const { name, isFile } = row.lane;
  const text = shortened(name, Math.floor((gutter - 10) / CHARACTER_WIDTH), 0);
  const label = caption(`lane ${isFile ? '' : 'other'}`, 0, middleOfRow(row) + 4, text);
  if (text !== name) label.append(svg('title', {}, name));
  return label;
}

/**
 * The lanes of files scroll under the axis and the printed lane, so each of the two groups has a clipping of its own.
 * @param {View} view
 */
export function drawChart(view) {
  const { gutter, width, height, selected } = view;
  const printed = view.rows.filter(({ key }) => key === '/printed');
  const files = view.rows.filter(({ key }) => key !== '/printed');
  const top = AXIS_HEIGHT + (printed[0]?.height ?? 0);
  /** @type {(x: number, y: number, right: number, children: Element[]) => Element} */
  const clipped = (x, y, right, children) => svg('svg', {
    x, y, width: right - x, height: height - y, viewBox: `${x} ${y} ${right - x} ${height - y}`,
  }, ...children);
  /** @type {(rows: Row[], between: Element[]) => Element[]} */
  const lanes = (rows, between) =>
    [...rows.map((row) => drawRail(view, row)), ...between, ...rows.flatMap((row) => drawLane(view, row))];
  const room = Math.max(columnWidth(view), 3);
  const cursor = selected ? [box('cursor', xOf(view, selected.column + 0.5) - room / 2, 24, room, height, 4)] : [];
  return [
    clipped(gutter, 0, width, [...cursor, ...drawAxis(view), ...lanes(printed, [])]),
    clipped(gutter, top, width, lanes(files, [...drawGuides(view), ...drawMoves(view)])),
    clipped(0, 0, gutter - 4, printed.map((row) => drawName(view, row))),
    clipped(0, top, gutter - 4, files.map((row) => drawName(view, row))),
    ...drawFlags(view),
    clipped(gutter, 0, width, printed.flatMap((row) => drawPicked(view, row))),
    clipped(gutter, top, width, files.flatMap((row) => drawPicked(view, row))),
  ];
}

/**
 * The whole run in one strip.
 * @param {Scene} scene
 * @param {number} width
 * @param {Set<Entry> | null} matches
 */
export function drawOverview(scene, width, matches) {
  const scale = width / scene.entries.length;
  const marks = scene.picked.map((entry) =>
    box(`mark ${fateOf(scene, entry)}`, clamp((entry.column + 0.5) * scale - 2, 0, width - 4), 2, 4, 22, 1));
  const cut = scene.cut === null ? [] : [box('never', scene.cut * scale, 0, width, 26)];
  return svg('g', {}, ...drawTicks(scene.entries, scene, ({ column }) => (column + 0.5) * scale, 12, matches), ...cut,
    ...marks.reverse());
}
