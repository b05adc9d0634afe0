// Entries as lines of text, and the list of them, which has a page at a time.
import { byId, clamp, grouped, html } from './elements.js';
import { describe, describeSafety, firstFrom } from './run.js';
import { fateOf } from './scene.js';

/** @typedef {import('./run.js').Entry} Entry */
/** @typedef {import('./scene.js').Scene} Scene */

const PAGE_ENTRIES = 100;

/**
 * @param {string} kind
 * @param {string} text
 */
export const badge = (kind, text = kind) => html('span', `badge ${kind}`, text);

/**
 * @param {Scene} scene
 * @param {Entry} entry
 */
export function cellsOf(scene, entry) {
  const name = fateOf(scene, entry);
  return [
    name ? badge(name) : html('span', 'badge none'),
    html('span', 'what', html('span', 'quiet', entry.number > 0 ? `#${entry.number} ` : ''),
      html('bdi', entry.sort, describe(entry))),
    html('span', 'note', [scene.fates.get(entry)?.note, describeSafety(entry)].filter(Boolean).join('; ')),
    html('bdi', 'source', html('b', '', entry.site), entry.callers && ` < ${entry.callers}`),
  ];
}

export class Listing {
  #list = byId('listing');
  #scene;
  #entries;
  #onSelect;
  #first = 0;
  /** @type {Entry | null} */
  #selected = null;

  /**
   * @param {Scene} scene
   * @param {(entry: Entry) => void} onSelect
   */
  constructor(scene, onSelect) {
    this.#scene = scene;
    this.#entries = scene.entries;
    this.#onSelect = onSelect;
    byId('earlier').onclick = () => this.#turnTo(this.#first - PAGE_ENTRIES);
    byId('later').onclick = () => this.#turnTo(this.#first + PAGE_ENTRIES);
    this.#turnTo(0);
  }

  /** @param {Entry[]} entries */
  filter(entries) {
    this.#entries = entries;
    this.#turnTo(0);
  }

  /**
   * The listed entry that is so many places from one, which need not be listed itself.
   * @param {Entry} entry
   * @param {number} places
   * @returns {Entry | undefined}
   */
  from(entry, places) {
    const index = firstFrom(this.#entries, entry.column + (places > 0 ? 1 : 0)) - (places > 0 ? 1 : 0);
    return this.#entries[clamp(index + places, 0, this.#entries.length - 1)];
  }

  /** @param {Entry} entry */
  select(entry) {
    const index = firstFrom(this.#entries, entry.column);
    this.#selected = entry;
    if (this.#entries[index] === entry && (index < this.#first || index >= this.#first + PAGE_ENTRIES)) {
      this.#turnTo(index - PAGE_ENTRIES / 2);
    }
    const row = this.#markSelected();
    if (!row) return;
    const least = row.offsetTop + row.offsetHeight - this.#list.clientHeight;
    const isSeen = this.#list.scrollTop >= least && this.#list.scrollTop <= row.offsetTop;
    if (!isSeen) this.#list.scrollTop = (least + row.offsetTop) / 2;
  }

  #markSelected() {
    const row = document.getElementById(`entry-${this.#selected?.column}`);
    this.#list.querySelector('[aria-selected]')?.removeAttribute('aria-selected');
    row?.setAttribute('aria-selected', 'true');
    this.#list.setAttribute('aria-activedescendant', row?.id ?? '');
    return row;
  }

  /** @param {number} first */
  #turnTo(first) {
    const { cut } = this.#scene;
    const count = this.#entries.length;
    this.#first = clamp(first, 0, count - PAGE_ENTRIES);
    const page = this.#entries.slice(this.#first, this.#first + PAGE_ENTRIES);
    this.#list.replaceChildren(...page.map((entry) => {
      const row = html('li', 'line', ...cellsOf(this.#scene, entry));
      row.classList.toggle('after-cut', cut !== null && entry.column >= cut);
      row.classList.toggle('at-cut', entry.column + 1 === cut);
      return Object.assign(row, { id: `entry-${entry.column}`, role: 'option', onclick: () => this.#onSelect(entry) });
    }));
    this.#list.scrollTop = 0;
    this.#markSelected();
    const last = this.#first + page.length;
    const range = `Lines ${grouped(this.#first + 1)} to ${grouped(last)} of ${grouped(count)}`;
    const lines = count > PAGE_ENTRIES ? range : '';
    byId('page').textContent = count === 0 ? 'Nothing matches.' : lines;
    Object.assign(byId('earlier'), { hidden: !lines, ariaDisabled: String(this.#first === 0) });
    Object.assign(byId('later'), { hidden: !lines, ariaDisabled: String(last === count) });
  }
}
