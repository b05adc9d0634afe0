// Which part of a scene is in view, and moving about in it.
import { AXIS_HEIGHT, CHARACTER_WIDTH, NAMED_WIDTH, RIGHT_MARGIN } from './drawing.js';
import { columnAt, drawChart, drawOverview, middleOfRow } from './drawing.js';
import { byId, clamp, counted, grouped, svg } from './elements.js';
import { firstFrom, laneKey } from './run.js';

/** @typedef {import('./run.js').Entry} Entry */
/** @typedef {import('./drawing.js').Row} Row */

// With more lanes than this, those in which nothing happens in the view are left out.
const MOST_STEADY_LANES = 10;
const MOST_HEIGHT = 480;
const WIDEST_COLUMN = 130;
const USUAL_COLUMN = 76;
const DRAG_PIXELS = 4;

export class Timeline {
  #frame = byId('timeline');
  #chart = byId('chart');
  #overview = byId('overview');
  #window = svg('rect', { class: 'window', y: 1, height: 24, rx: 3 });
  /** @type {Row[]} Of files, wherever they are scrolled to. */
  #rows = [];
  #top = AXIS_HEIGHT;
  /** @type {import('./drawing.js').View} */
  #view;

  /**
   * @param {import('./scene.js').Scene} scene
   * @param {(entry: Entry) => void} onSelect
   */
  constructor(scene, onSelect) {
    this.#view = {
      scene, start: 0, span: 1, gutter: 0, width: 0, height: 0, rows: [], middleOf: () => undefined, selected: null,
      matches: null,
    };
    this.#followPointer(onSelect);
    this.#frame.onscroll = () => this.#paint();
    this.#frame.scrollTop = 0;
    this.#measure();
    this.showFinding();
  }

  get #room() {
    return this.#view.width - this.#view.gutter - RIGHT_MARGIN;
  }

  #measure() {
    const view = this.#view;
    const longest = [...view.scene.lanes.values()].reduce((most, { name }) => Math.max(most, name.length), 0);
    view.width = Math.max(this.#frame.clientWidth, 200);
    view.gutter = Math.round(Math.min(longest * CHARACTER_WIDTH + 18, view.width * 0.26));
    this.#overview.style.maxWidth = `${view.width}px`;
    this.#overview.replaceChildren(this.#window, drawOverview(view.scene, view.width, view.matches));
  }

  resize() {
    this.#measure();
    this.#move(this.#view.start, this.#view.span);
  }

  /** @param {Set<Entry> | null} matches */
  filter(matches) {
    this.#view.matches = matches;
    this.resize();
  }

  showAll() {
    this.#move(0, this.#view.scene.entries.length);
  }

  /** With as much around it as leaves the entries their names. A workload with no finding is shown whole. */
  showFinding() {
    const { picked, cut, entries } = this.#view.scene;
    if (cut === null || entries.length * NAMED_WIDTH <= this.#room) return this.showAll();
    const needed = cut - (picked[0]?.column ?? cut - 1);
    const span = Math.max(needed * 1.1 + 0.5, this.#room / USUAL_COLUMN);
    this.#frame.scrollTop = 0;
    return this.#move(cut + (span - needed) * 0.35 - span, span);
  }

  /**
   * @param {number} factor
   * @param {number} [around] The column that stays where it is.
   */
  zoom(factor, around) {
    const { start, span, selected } = this.#view;
    const isSeen = selected && selected.column >= start - 1 && selected.column < start + span;
    const fixed = around ?? (isSeen ? selected.column + 0.5 : start + span / 2);
    const next = this.#allowed(span / factor);
    this.#move(fixed - (fixed - start) * next / span, next);
  }

  /** @param {Entry} entry */
  select(entry) {
    const { start, span } = this.#view;
    this.#view.selected = entry;
    const isFar = entry.column < start - 2 || entry.column > start + span + 2;
    this.#move(isFar ? entry.column + 0.5 - span / 2 : clamp(start, entry.column + 1 - span, entry.column), span);
    const row = this.#rows.find(({ key }) => key === laneKey(entry));
    if (!row) return;
    const scroll = clamp(this.#frame.scrollTop, row.top + row.height - this.#view.height, row.top - this.#top);
    if (scroll !== this.#frame.scrollTop) this.#frame.scrollTop = scroll;
  }

  /**
   * The nearest entry in the lane above or below.
   * @param {Entry} entry
   * @param {number} direction
   */
  beside(entry, direction) {
    const keys = ['/printed', ...this.#rows.map(({ key }) => key)];
    for (let at = keys.indexOf(laneKey(entry)) + direction; keys[at] !== undefined; at += direction) {
      const own = this.#view.scene.lanes.get(keys[at])?.entries.filter((other) => laneKey(other) === keys[at]);
      if (own?.length) return nearest(own, entry.column + 0.5);
    }
    return entry;
  }

  /** @param {number} span */
  #allowed(span) {
    return Math.max(Math.min(span, this.#view.scene.entries.length), this.#room / WIDEST_COLUMN);
  }

  /**
   * @param {number} start
   * @param {number} span
   */
  #move(start, span) {
    const view = this.#view;
    const count = view.scene.entries.length;
    view.span = this.#allowed(span);
    view.start = clamp(start, 0, count - view.span);
    this.#arrange();
    this.#paint();
    const width = Math.max(view.span / count * view.width - 2, 6);
    this.#window.setAttribute('x', String(clamp(view.start / count * view.width, 1, view.width - width - 1)));
    this.#window.setAttribute('width', String(width));
    this.#overview.classList.toggle('needless', view.span >= count && count * NAMED_WIDTH <= this.#room);
  }

  /** Chooses the lanes. If they are many, those of the finding come first. */
  #arrange() {
    const { scene, start, span, matches } = this.#view;
    const tall = new Set(scene.picked.map(laneKey));
    const pinned = new Set(scene.picked.flatMap((entry) => [laneKey(entry), entry.to]));
    const all = [...scene.lanes].filter(([key]) => key !== '/printed');
    /** @param {Entry[]} entries */
    const isBusy = (entries) => entries.slice(firstFrom(entries, Math.floor(start)), firstFrom(entries, start + span))
      .some((entry) => !matches || matches.has(entry));
    const shown = all.length <= MOST_STEADY_LANES ? all : [
      ...all.filter(([key]) => pinned.has(key)),
      ...all.filter(([key, { entries }]) => !pinned.has(key) && isBusy(entries)),
    ];
    /** @param {string} key */
    const heightOf = (key) => (tall.has(key) ? 48 : all.length <= MOST_STEADY_LANES ? 36 : 26);
    let bottom = this.#top = AXIS_HEIGHT + (scene.lanes.has('/printed') ? heightOf('/printed') : 0);
    this.#rows = shown.map(([key, lane]) => {
      bottom += heightOf(key);
      return { key, lane, top: bottom - heightOf(key), height: heightOf(key) };
    });
    // It never shrinks, so that what is below it keeps still.
    this.#view.height = clamp(bottom + 4, this.#view.height, MOST_HEIGHT);
    this.#frame.style.height = `${this.#view.height}px`;
    byId('lanes').style.height = `${Math.max(bottom + 4, this.#view.height)}px`;
    byId('range').textContent =
      shown.length < all.length ? `${grouped(shown.length)} of ${counted(all.length, 'lane')} are in this stretch` : '';
  }

  #paint() {
    const view = this.#view;
    const scroll = this.#frame.scrollTop;
    const placed = this.#rows.map((row) => ({ ...row, top: row.top - scroll }));
    const middles = new Map(placed.map((row) => [row.key, middleOfRow(row)]));
    const printed = view.scene.lanes.get('/printed');
    view.middleOf = (key) => middles.get(key);
    view.rows = placed.filter(({ top, height }) => top + height > this.#top && top < view.height);
    if (printed) view.rows.push({ key: '/printed', lane: printed, top: AXIS_HEIGHT, height: this.#top - AXIS_HEIGHT });
    this.#chart.style.height = `${view.height}px`;
    this.#chart.replaceChildren(...drawChart(view));
  }

  /** @param {MouseEvent} event */
  #entryAt({ clientX, clientY }) {
    const { left, top } = this.#chart.getBoundingClientRect();
    const row = this.#view.rows.findLast((each) => clientY - top >= each.top && clientY - top < each.top + each.height);
    const column = columnAt(this.#view, Math.max(clientX - left, this.#view.gutter));
    const inLane = row && nearest(row.lane.entries, column);
    const reach = 0.5 + 8 * this.#view.span / this.#room;
    if (inLane && Math.abs(inLane.column + 0.5 - column) <= reach) return inLane;
    return nearest(this.#view.scene.entries, column);
  }

  /** @param {(entry: Entry) => void} onSelect */
  #followPointer(onSelect) {
    const view = this.#view;
    /** @type {{x: number, start: number, hasMoved: boolean} | null} */
    let drag = null;
    this.#chart.onpointerdown = (event) => {
      if (event.button !== 0) return;
      drag = { x: event.clientX, start: view.start, hasMoved: false };
      this.#chart.setPointerCapture(event.pointerId);
    };
    this.#chart.onpointermove = ({ clientX }) => {
      if (!drag || !(drag.hasMoved ||= Math.abs(clientX - drag.x) > DRAG_PIXELS)) return;
      this.#move(drag.start - (clientX - drag.x) * view.span / this.#room, view.span);
    };
    this.#chart.onpointerup = (event) => drag && !drag.hasMoved && onSelect(this.#entryAt(event));
    this.#chart.onlostpointercapture = () => (drag = null);
    this.#chart.onwheel = (event) => {
      const sideways = event.shiftKey ? event.deltaX + event.deltaY : event.deltaX;
      const x = event.clientX - this.#chart.getBoundingClientRect().left;
      if (event.ctrlKey) this.zoom(2 ** (-clamp(event.deltaY, -50, 50) / 100), columnAt(view, x));
      else if (!event.shiftKey && Math.abs(event.deltaX) <= Math.abs(event.deltaY)) return;
      else this.#move(view.start + sideways * view.span / this.#room, view.span);
      event.preventDefault();
    };
    this.#overview.onpointerdown = this.#overview.onpointermove = ({ buttons, clientX, pointerId }) => {
      if (buttons !== 1) return;
      this.#overview.setPointerCapture(pointerId);
      const share = (clientX - this.#overview.getBoundingClientRect().left) / view.width;
      this.#move(share * view.scene.entries.length - view.span / 2, view.span);
    };
  }
}

/**
 * @param {Entry[]} entries At least one.
 * @param {number} column
 */
function nearest(entries, column) {
  const after = Math.min(firstFrom(entries, column - 0.5), entries.length - 1);
  const [left, right] = [entries[Math.max(after - 1, 0)], entries[after]];
  return column - 0.5 - left.column < right.column + 0.5 - column ? left : right;
}
