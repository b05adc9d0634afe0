// Making elements, always from text. lunbox joins this folder's modules into one script and drops their imports. So an
// import has to fit on one line, and no two modules may have the same name at their top level.

/** @typedef {Node | string} Child */

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * @param {string} tag
 * @param {string} className
 * @param {Child[]} children
 */
export function html(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
export function svg(tag, attributes, ...children) {
  const element = document.createElementNS('http://www.w3.org/2000/svg', tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

export const grouped = new Intl.NumberFormat('en').format;

/**
 * @param {number} count
 * @param {string} noun
 */
export const counted = (count, noun) => `${grouped(count)} ${noun}${count === 1 ? '' : 's'}`;

/**
 * @param {number} value
 * @param {number} least
 * @param {number} most
 */
export const clamp = (value, least, most) => Math.max(least, Math.min(value, most));

/**
 * One line of at most so many characters, with a gap in a longer text.
 * @param {string} text
 * @param {number} most
 * @param {number} start How many come before the gap.
 */
export function shortened(text, most, start = Math.floor((most - 1) / 2)) {
  const characters = [...text.replaceAll('\n', ' ')];
  if (characters.length > most) characters.splice(start, characters.length - most + 1, '…');
  return characters.join('');
}
