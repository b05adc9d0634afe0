// Where one pool's space has gone, and how hot its slices are.
import { byPlace, list, make, set, setAttributes } from './dom.js';
import { find } from './model.js';
import { count, percent, size } from './text.js';

/** @import {Part, Pool, Selection, Slices, Status, View} from './types.js' */

/** @typedef {{name: string, figures: string, fill: string}} Strip  `fill` is a background, in CSS. */

const HEAT_STEPS = 4;

/**
 * The pool that is chosen, or that holds what is chosen; or else the first.
 * @type {(status: Status, selection?: Selection) => string|undefined}
 */
export function poolToShow(status, selection) {
  const name = selection?.names[0];
  const wanted = selection?.kind === 'lun' ? status.luns.find((lun) => lun.name === name)?.pool : name;
  return (status.pools.find((pool) => pool.name === wanted) ?? status.pools[0])?.name;
}

/** @type {(parts: [string, number][]) => string} */
function bands(parts) {
  const whole = parts.reduce((sum, [, length]) => sum + length, 0) || 1;
  let end = 0;
  const stops = parts.map(([colour, length]) => `var(--${colour}) 0 ${(100 * (end += length) / whole).toFixed(2)}%`);
  return `linear-gradient(to right, ${stops.join(', ')})`;
}

/** @type {(temperatures: (number|null)[], hottest: number) => string} */
function heatBands(temperatures, hottest) {
  /** @type {[string, number][]} */
  const runs = [];
  for (const temperature of temperatures) {
    const colour = temperature === null ? 'well' : `heat-${Math.ceil(HEAT_STEPS * temperature / hottest)}`;
    const last = runs.at(-1);
    if (last?.[0] === colour) last[1]++;
    else runs.push([colour, 1]);
  }
  return bands(runs);
}

/** @type {(pool: Pool, slices: Slices[], hottest: number) => Strip[]} */
function stripsOf({ size: all, used, reserved, free, 'tier-details': tiers }, slices, hottest) {
  return [
    {
      name: 'Whole pool',
      figures: `${size(used)} of ${size(all)} used (${percent(used, all)}): ` +
        `${size(used - reserved)} written, ${size(reserved)} reserved`,
      fill: bands([['written', used - reserved], ['reserved', reserved], ['well', free]]),
    },
    ...tiers.map((tier) => ({
      name: `${tier.tier}, RAID ${tier.raid.replace(/:(.*)/, ' ($1)')}`,
      figures: `${size(tier.used)} written of ${size(tier.size)}`,
      fill: heatBands(slices.find((one) => one.tier === tier.tier)?.temperatures ?? [null], hottest),
    })),
  ];
}

/** @type {(colour: string, ...label: (Node|string)[]) => HTMLElement} */
function legendKey(colour, ...label) {
  const swatch = make('i', 'swatch');
  swatch.style.background = `var(--${colour})`;
  return make('span', '', swatch, ...label);
}

/** @type {() => Part<View>} */
export function tiersPart() {
  const [heading, strips, top] = [make('h3'), make('div'), make('span')];
  const showStrips = list(strips, byPlace, /** @returns {Part<Strip>} */ () => {
    const [name, figures, bar] = [make('span'), make('span', 'quiet'), make('div', 'strip')];
    return {
      element: make('div', 'tier', name, figures, bar),
      show(strip) {
        set(name, strip.name);
        set(figures, strip.figures);
        bar.style.background = strip.fill;
      },
    };
  });
  const ramp = Array.from({ length: HEAT_STEPS }, (_, step) => legendKey(`heat-${step + 1}`));
  const legend = make('p', 'legend', legendKey('written', 'written'),
    legendKey('reserved', 'reserved by thick LUNs, in no tier until written'), legendKey('well', 'free'),
    legendKey('heat-0', 'idle slice'), make('span', 'ramp', 'warm ', ...ramp, top));
  const element = make('div', 'tiers', heading, strips, legend);
  return {
    element,
    show({ model, selection }) {
      const pool = find(model, 'pool', poolToShow(model.status, selection));
      if (!pool) return;
      const slices = model.slices?.pool === pool.name ? model.slices.tiers : [];
      const hottest = Math.max(1, ...slices.flatMap(({ temperatures }) => temperatures.map(Number)));
      set(heading, `The tiers of ${pool.name}, in slices of ${size(pool.data.slice)}`);
      set(top, `hottest (${count(hottest)})`);
      setAttributes(top, { title: "A slice's temperature counts its requests, the recent ones most." });
      showStrips(stripsOf(pool.data, slices, hottest));
    },
  };
}
