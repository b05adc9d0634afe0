// Making and updating elements. Text only ever goes in as text.

/** @import {Cell, Part} from './types.js' */

/** @type {(id: string) => HTMLElement} */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag
 * @param {string} className
 * @param {(Node|string)[]} children
 */
export function make(tag, className = '', ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  if (element instanceof HTMLButtonElement) element.type = 'button';
  element.append(...children);
  return element;
}

/** @type {(className: string, label: string, onClick: () => void) => HTMLButtonElement} */
export function button(className, label, onClick) {
  const element = make('button', className, label);
  element.addEventListener('click', onClick);
  return element;
}

/**
 * Changes only what differs, so that a page at rest is not laid out again and selected text stays so.
 * @type {(element: Element, text: string, className?: string) => void}
 */
export function set(element, text, className) {
  if (element.textContent !== text) element.textContent = text;
  if (className !== undefined) setAttributes(element, { class: className });
}

/** @type {(element: Element, attributes: Record<string, string|number|boolean|undefined>) => void} */
export function setAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value === undefined) element.removeAttribute(name);
    else if (element.getAttribute(name) !== String(value)) element.setAttribute(name, String(value));
  }
}

/**
 * Returns a function that gives `parent` a child for each value. One whose key was there before is kept, and with it
 * the focus and whatever has been typed.
 * @template T
 * @param {HTMLElement} parent
 * @param {(value: T, index: number) => string|number} keyOf
 * @param {(value: T) => Part<T>} build
 * @returns {(values: T[]) => void}
 */
export function list(parent, keyOf, build) {
  /** @type {Map<string|number, Part<T>>} */
  let parts = new Map();
  return (values) => {
    const focused = document.activeElement;
    const former = parts;
    parts = new Map();
    values.forEach((value, index) => {
      const key = keyOf(value, index);
      const part = former.get(key) ?? build(value);
      parts.set(key, part);
      part.show(value);
    });
    for (const [key, { element }] of former) if (!parts.has(key)) element.remove();
    let next = parent.firstElementChild;
    for (const { element } of parts.values()) {
      if (element === next) next = element.nextElementSibling;
      else parent.insertBefore(element, next);
    }
    // An element that is moved loses the focus.
    if (focused instanceof HTMLElement && focused !== document.activeElement) focused.focus({ preventScroll: true });
  };
}

/** @type {(value: unknown, index: number) => number} */
export const byPlace = (_, index) => index;

/** @type {(tag: 'td'|'dd'|'li'|'span') => Part<Cell>} */
export function cellPart(tag) {
  const note = make('span', 'note');
  /** @type {HTMLElement} */
  let content = make('span');
  const inner = make('span', 'cell', content, note);
  return {
    element: make(tag, '', inner),
    show(cell) {
      if (Boolean(cell.id) !== content instanceof HTMLButtonElement) {
        content = make(cell.id ? 'button' : 'span');
        inner.replaceChildren(content, note);
      }
      set(content, cell.text, `${cell.id ? 'link' : ''} ${cell.tone ? `state ${cell.tone}` : ''}`);
      set(note, cell.note ?? '', `note ${cell.noteTone ?? 'plain'}`);
      setAttributes(content, { 'data-id': cell.id });
      inner.classList.toggle('bar', cell.share !== undefined);
      if (cell.share !== undefined) inner.style.setProperty('--share', cell.share.toFixed(3));
    },
  };
}

/**
 * A small table, with no search and no pages.
 * @type {(titles: string[]) => Part<Cell[][]>}
 */
export function grid(titles) {
  const body = make('tbody');
  const head = make('thead', '', make('tr', '', ...titles.map((title) => make('th', '', title))));
  const show = list(body, byPlace, /** @returns {Part<Cell[]>} */ () => {
    const element = make('tr');
    return { element, show: list(element, byPlace, () => cellPart('td')) };
  });
  return { element: make('table', 'grid', head, body), show };
}
