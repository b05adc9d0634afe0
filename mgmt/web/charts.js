// The last minute, as lines.
import { byId, count, make, set, size } from './dom.js';

/** @typedef {{at: number} & Record<string, number|null|undefined>} Sample  `at` is in milliseconds. */

const SPAN_MS = 60000;
const SVG = 'http://www.w3.org/2000/svg';

/** @type {{title: string, series: Record<string, string>, text: (value: number) => string, least: number}[]} */
const CHARTS = [
  { title: 'Requests a second', series: { reads: 'read', writes: 'write' }, text: count, least: 10 },
  { title: 'Bytes a second', series: { readBytes: 'read', writtenBytes: 'write' }, text: size, least: 1024 },
  { title: 'Read hits', series: { hits: 'cache', fastHits: 'FAST' }, text: (share) => `${count(share)}%`, least: 100 },
  { title: 'Dirty pages', series: { dirty: 'cache', fastDirty: 'FAST' }, text: size, least: 1024 * 1024 },
];

/** @type {Sample[]} */
let samples = [];

const charts = CHARTS.map((chart) => {
  const svg = document.createElementNS(SVG, 'svg');
  svg.setAttribute('viewBox', '0 0 100 100');
  svg.setAttribute('preserveAspectRatio', 'none');
  svg.setAttribute('aria-hidden', 'true');
  const top = make('small');
  const lines = Object.entries(chart.series).map(([key, name], index) => {
    const [area, line] = ['area', 'line'].map((part) => {
      const path = svg.appendChild(document.createElementNS(SVG, 'path'));
      path.setAttribute('class', `${part} series-${index}`);
      return path;
    });
    return { key, name, area, line, legend: make('output', `series-${index}`) };
  });
  const legends = make('span', '', ...lines.map(({ legend }) => legend));
  for (const legend of legends.children) legend.setAttribute('aria-live', 'off');
  byId('charts').append(make('figure', '', make('figcaption', '', chart.title, legends), top, svg));
  return { ...chart, top, lines };
});

/**
 * A value that is null has no meaning just now, and one that is missing has none on this array.
 * @type {(sample: Sample) => void}
 */
export function addSample(sample) {
  samples = [...samples.filter(({ at }) => at >= sample.at - SPAN_MS), sample];
  for (const { lines, text, least, top } of charts) {
    const most = Math.max(least, ...lines.flatMap(({ key }) => samples.map((one) => one[key] ?? 0)));
    set(top, text(most));
    for (const { key, name, area, line, legend } of lines) {
      const points = samples.filter((one) => typeof one[key] === 'number').map((one) =>
        [100 - 100 * (sample.at - one.at) / SPAN_MS, 100 - 100 * (one[key] ?? 0) / most].map((n) => n.toFixed(1)));
      const path = points.length > 1 ? `M${points.join('L')}` : '';
      line.setAttribute('d', path);
      area.setAttribute('d', path && `${path}V100H${points[0][0]}Z`);
      set(legend, key in sample ? `${name} ${sample[key] === null ? '–' : text(sample[key] ?? 0)}` : '');
    }
  }
}
