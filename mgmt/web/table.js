// A table with search, sorting and pages. Only the rows of one page are ever made.
import { button, cellPart, list, make, set, setAttributes } from './dom.js';

/** @import {Cell, Mark, Part} from './types.js' */

/**
 * @template T
 * @typedef {{title: string, help?: string, isNumber?: boolean, cell: (row: T) => Cell}} Column
 */

/**
 * A click on a row chooses the item `idOf` it. Rows come in their natural order, which no sorting means.
 * @template T
 * @typedef {{name: string, columns: Column<T>[], pageRows: number, keyOf: (row: T) => string,
 *   idOf: (row: T) => string|undefined}} Layout
 */

/** @typedef {{query: string, onlyRelated: boolean, page: number, sort?: {column: number, way: number}}} Wishes */

const collator = new Intl.Collator('en', { numeric: true });

/** @type {(a: Cell, b: Cell) => number} */
const compare = (a, b) => a.order === undefined && b.order === undefined
  ? collator.compare(a.text, b.text) : (b.order ?? 0) - (a.order ?? 0);

/** @type {<T>(rows: T[], columns: Column<T>[], wishes: Wishes) => T[]} */
function arrange(rows, columns, { query, sort }) {
  const words = query.toLowerCase().split(' ').filter(Boolean);
  const found = words.length === 0 ? rows : rows.filter((row) => {
    const text = columns.map(({ cell }) => cell(row)).map(({ text, note = '' }) => `${text} ${note}`).join(' ');
    return words.every((word) => text.toLowerCase().includes(word));
  });
  return !sort ? found : found.map((row) => ({ row, cell: columns[sort.column].cell(row) }))
    .sort((a, b) => sort.way * compare(a.cell, b.cell)).map(({ row }) => row);
}

/**
 * A click sorts by that column, a second the other way round, and a third not at all.
 * @type {<T>(columns: Column<T>[], wishes: Wishes, redraw: () => void) => HTMLElement}
 */
function headOf(columns, wishes, redraw) {
  const headings = columns.map(({ title, help, isNumber }, column) => {
    const sorter = button('', title, () => {
      const way = wishes.sort?.column === column ? wishes.sort.way : 0;
      Object.assign(wishes, { page: 0, sort: way < 0 ? undefined : { column, way: way > 0 ? -1 : 1 } });
      const order = (way === 0) === Boolean(isNumber) ? 'descending' : 'ascending';
      for (const heading of headings) heading.ariaSort = null;
      if (wishes.sort) headings[column].ariaSort = order;
      redraw();
    });
    setAttributes(sorter, { title: help || undefined });
    return make('th', isNumber ? 'number' : '', sorter);
  });
  return make('thead', '', make('tr', '', ...headings));
}

/** @type {<T>(layout: Layout<T>) => Part<{row: T, mark?: Mark}>} */
function rowPart({ columns, keyOf, idOf }) {
  const element = make('tr');
  const cells = columns.map(({ title, isNumber }) => {
    const cell = cellPart('td');
    setAttributes(cell.element, { 'data-title': title, class: isNumber ? 'number' : undefined });
    return cell;
  });
  element.append(...cells.map((cell) => cell.element));
  return {
    element,
    show({ row, mark }) {
      setAttributes(element, { 'data-key': keyOf(row), 'data-id': idOf(row), class: mark });
      columns.forEach(({ cell }, place) => {
        const value = cell(row);
        cells[place].show(value);
        cells[place].element.classList.toggle('empty', !value.text);
      });
    },
  };
}

/** @type {(wishes: Wishes, pageRows: number, redraw: () => void) => Part<number>} */
function pagerPart(wishes, pageRows, redraw) {
  const range = make('span', 'quiet');
  /** @type {(step: number) => () => void} */
  const turn = (step) => () => {
    wishes.page = Math.max(wishes.page + step, 0);
    redraw();
  };
  const [previous, next] = [button('previous', 'Previous', turn(-1)), button('next', 'Next', turn(1))];
  const element = make('div', 'pager', range, previous, next);
  return {
    element,
    show(total) {
      const end = Math.min((wishes.page + 1) * pageRows, total);
      element.hidden = total > 0 && total <= pageRows;
      previous.hidden = next.hidden = total === 0;
      set(range, total > 0 ? `${wishes.page * pageRows + 1} to ${end} of ${total}` : 'Nothing matches.');
      setAttributes(previous, { 'aria-disabled': wishes.page === 0 });
      setAttributes(next, { 'aria-disabled': end === total });
    },
  };
}

/**
 * Its `tools` are for the caller to put in a heading.
 * @template T
 * @param {Layout<T>} layout
 * @returns {Part<{rows: T[], marks: Map<string, Mark>}> & {tools: HTMLElement}}
 */
export function tablePart(layout) {
  const { name, columns, pageRows, keyOf, idOf } = layout;
  /** @type {Wishes} */
  const wishes = { query: '', onlyRelated: false, page: 0 };
  /** @type {{rows: T[], marks: Map<string, Mark>}} */
  let content = { rows: [], marks: new Map() };
  const body = make('tbody');
  const showRows = list(body, ({ row }) => keyOf(row), () => rowPart(layout));
  const pager = pagerPart(wishes, pageRows, draw);
  const search = Object.assign(make('input'), { type: 'search', placeholder: 'Search' });
  const related = button('related', '', () => wish({ onlyRelated: !wishes.onlyRelated }));
  const table = make('table', 'rows', headOf(columns, wishes, draw), body);
  setAttributes(table, { 'aria-label': name });
  setAttributes(search, { 'aria-label': `Search: ${name}` });
  search.addEventListener('input', () => wish({ query: search.value }));

  /** @param {Partial<Wishes>} change */
  function wish(change) {
    Object.assign(wishes, change, { page: 0 });
    draw();
  }

  function draw() {
    /** @type {(row: T) => Mark|undefined} */
    const markOf = (row) => content.marks.get(idOf(row) ?? '');
    const marked = content.rows.filter(markOf);
    const isLong = content.rows.length > pageRows;
    related.hidden = !isLong || marked.length === 0;
    wishes.onlyRelated &&= !related.hidden;
    search.hidden = content.rows.length <= pageRows / 2 && !wishes.query && search !== document.activeElement;
    set(related, `${marked.length} highlighted`);
    setAttributes(related, { 'aria-pressed': wishes.onlyRelated });

    const rows = arrange(wishes.onlyRelated ? marked : content.rows, columns, wishes);
    wishes.page = Math.min(wishes.page, Math.max(Math.ceil(rows.length / pageRows) - 1, 0));
    const page = rows.slice(wishes.page * pageRows, (wishes.page + 1) * pageRows);
    // The row that has the keyboard's focus stays, even if it now belongs on another page.
    const focusedKey = body.querySelector('tr:has(:focus-visible)')?.getAttribute('data-key');
    const focused = focusedKey ? rows.find((row) => keyOf(row) === focusedKey) : undefined;
    if (focused && !page.includes(focused)) page.push(focused);
    showRows(page.map((row) => ({ row, mark: markOf(row) })));
    pager.show(rows.length);
  }

  return {
    element: make('div', 'table', table, pager.element),
    tools: make('span', 'tools', related, search),
    show(newContent) {
      content = newContent;
      draw();
    },
  };
}
