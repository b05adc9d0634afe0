// The last minute, as lines.
import { byId, make, set, setAttributes } from './dom.js';
import { find, itemsOf } from './model.js';
import { count, size } from './text.js';

/** @import {Item, Model} from './types.js' */

/**
 * A value that is null has no meaning just now, and one that is undefined has none on this array.
 * @typedef {{name: string, value: (model: Model) => number|null|undefined}} Series
 * @typedef {{title: string, text: (value: number) => string, least: number, series: Series[]}} Chart
 */

const SPAN_MS = 60000;
const LONGEST_STEP_MS = 12000;
const SVG = 'http://www.w3.org/2000/svg';

/** @type {(model: Model, counter: string) => number} */
const hostRate = (model, counter) => itemsOf(model, 'lun').reduce((sum, { rate }) => sum + rate(counter), 0);

/** @type {(read: string, write: string) => Series[]} */
const ofHosts = (read, write) => [
  { name: 'read', value: (model) => model.hasRates ? hostRate(model, read) : null },
  { name: 'write', value: (model) => model.hasRates ? hostRate(model, write) : null },
];

/** @type {(value: (cache: Item, model: Model) => number|null) => Series[]} */
const ofCaches = (value) => /** @type {const} */ (['cache', 'fast-cache']).map((kind) => ({
  name: kind === 'cache' ? 'cache' : 'FAST',
  value(model) {
    const cache = find(model, kind);
    return cache && cache.state !== 'none' ? value(cache, model) : undefined;
  },
}));

/**
 * A pool reads its maps even when hosts only write, which is not what anybody means by read hits.
 * @type {(cache: Item, model: Model) => number|null}
 */
function readHits({ rate }, model) {
  const reads = rate('read-hits') + rate('read-misses');
  return reads > 0 && hostRate(model, 'reads') > 0 ? 100 * rate('read-hits') / reads : null;
}

/** @type {Chart[]} */
const CHARTS = [
  { title: 'Requests a second', text: count, least: 10, series: ofHosts('reads', 'writes') },
  { title: 'Bytes a second', text: size, least: 1024, series: ofHosts('read-bytes', 'written-bytes') },
  { title: 'Read hits', text: (share) => `${count(share)}%`, least: 100, series: ofCaches(readHits) },
  { title: 'Dirty pages', text: size, least: 1024 * 1024, series: ofCaches(({ data }) => Number(data.dirty)) },
];

/** @typedef {{at: number, value: number|null|undefined}} Sample */

/**
 * The line is broken where there was no value, or no look.
 * @type {(samples: Sample[], now: number, most: number) => string}
 */
const pathOf = (samples, now, most) => samples.map(({ at, value }, place) => {
  if (typeof value !== 'number') return '';
  const before = samples[place - 1];
  const point = `${(100 - 100 * (now - at) / SPAN_MS).toFixed(1)},${(100 - 100 * value / most).toFixed(1)}`;
  return typeof before?.value === 'number' && at - before.at < LONGEST_STEP_MS ? `L${point}` : `M${point}h0`;
}).join('');

/** @type {(chart: Chart) => (model: Model) => void} */
function drawerOf({ title, text, least, series }) {
  const svg = document.createElementNS(SVG, 'svg');
  const top = make('small');
  const lines = series.map(({ name, value }) => {
    const path = svg.appendChild(document.createElementNS(SVG, 'path'));
    setAttributes(path, { class: `series-${name}` });
    return { name, value, path, legend: make('span', `series-${name}`), samples: /** @type {Sample[]} */ ([]) };
  });
  const caption = make('figcaption', '', make('b', '', title), ...lines.map(({ legend }) => legend));
  setAttributes(svg, { viewBox: '0 0 100 100', preserveAspectRatio: 'none', 'aria-hidden': true });
  byId('charts').append(make('figure', '', caption, top, svg));
  return (model) => {
    for (const line of lines) {
      line.samples = line.samples.filter(({ at }) => at >= model.at - SPAN_MS);
      line.samples.push({ at: model.at, value: line.value(model) });
    }
    const most = Math.max(least, ...lines.flatMap(({ samples }) => samples.map(({ value }) => value ?? 0)));
    set(top, text(most));
    for (const { name, path, legend, samples } of lines) {
      const value = samples.at(-1)?.value;
      setAttributes(path, { d: pathOf(samples, model.at, most) });
      set(legend, value === undefined ? '' : `${name} ${value === null ? '–' : text(value)}`);
    }
  };
}

const drawers = CHARTS.map(drawerOf);

/** @type {(model: Model) => void} */
export const addToCharts = (model) => drawers.forEach((draw) => draw(model));
