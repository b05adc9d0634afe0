// Making and updating elements, and quantities as text. Text only ever goes in as text.

/** @type {(id: string) => HTMLElement} */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {(parent: Element) => HTMLElement[]} */
export const childrenOf = (parent) => [...parent.children].filter((child) => child instanceof HTMLElement);

/** @type {(tag: string, className?: string, ...children: (Node|string)[]) => HTMLElement} */
export function make(tag, className = '', ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

/**
 * Changes only what differs, so that a page at rest is not laid out again and a selection stays.
 * @type {(element: Element, text?: string, className?: string) => void}
 */
export function set(element, text, className) {
  if (text !== undefined && element.textContent !== text) element.textContent = text;
  if (className !== undefined && element.className !== className) element.className = className;
}

/**
 * Gives `parent` a child for each item. One whose key was there is kept, and so keeps the focus.
 * @template T
 * @param {Element} parent
 * @param {T[]} items
 * @param {(item: T, index: number) => string|number} keyOf
 * @param {(item: T) => HTMLElement} create
 * @param {(element: HTMLElement, item: T) => void} [update]
 */
export function list(parent, items, keyOf, create, update) {
  const keys = items.map((item, index) => String(keyOf(item, index)));
  const wanted = new Set(keys);
  const kept = new Map();
  for (const child of childrenOf(parent)) {
    if (wanted.has(child.dataset.key ?? '')) kept.set(child.dataset.key, child);
    else child.remove();
  }
  let next = parent.firstElementChild;
  items.forEach((item, index) => {
    let element = kept.get(keys[index]);
    if (!element) {
      element = create(item);
      element.dataset.key = keys[index];
    }
    if (element === next) next = element.nextElementSibling;
    else parent.insertBefore(element, next);
    update?.(element, item);
  });
}

const TONES = {
  good: ['ok', 'optimal', 'online', 'up', 'on', 'member'],
  poor: ['degraded', 'pulled', 'foreign', 'battery', 'partial', 'held', 'paused'],
  bad: ['faulted', 'failed', 'offline', 'not-ready', 'down', 'off', 'dumping'],
  busy: ['rebuilding', 'copying', 'running'],
};

/** @type {(state: string) => string} */
export const tone = (state) => Object.entries(TONES).find(([, states]) => states.includes(state))?.[0] ?? '';

/** @type {(number: number, step: number, units: string[]) => string} */
function scaled(number, step, units) {
  let unit = 0;
  for (; number >= step && unit < units.length - 1; unit++) number /= step;
  return Number(number.toFixed(number < 100 && unit > 0 ? 1 : 0)) + units[unit];
}

/** @type {(bytes: number) => string} */
export const size = (bytes) => scaled(bytes, 1024, ['', 'K', 'M', 'G', 'T', 'P']);

/** @type {(number: number) => string} */
export const count = (number) => scaled(number, 1000, ['', 'k', 'M']);

/** @type {(seconds: number) => string} */
export const latency = (seconds) => scaled(seconds * 1e6, 1000, [' µs', ' ms', ' s']);

/** @type {(seconds: number) => string} */
export function duration(seconds) {
  /** @type {[number, string][]} */
  const parts = [[seconds / 86400, 'd'], [seconds / 3600 % 24, 'h'], [seconds / 60 % 60, 'm'], [seconds % 60, 's']];
  return parts.filter(([part]) => part >= 1).map(([part, unit]) => Math.floor(part) + unit).join('') || '0s';
}

/**
 * Buttons, each beside the shell command that it stands for.
 * @type {(parent: Element, actions: [string, string][]) => void}
 */
export function showActions(parent, actions) {
  list(parent, actions, (_, index) => index, () => make('div', 'action', make('button'), make('code')),
    (row, [label, command]) => {
      const [button, code] = childrenOf(row);
      set(button, label);
      set(code, `lunbox ${command}`);
      button.dataset.command = command;
      button.setAttribute('aria-label', `${label}: lunbox ${command}`);
    });
}
