// Quantities and states as text.

const TONES = new Map(Object.entries({
  good: ['ok', 'optimal', 'online', 'up', 'on', 'member', 'enabled'],
  poor: ['degraded', 'warning', 'pulled', 'foreign', 'not-ready', 'battery', 'partial', 'held', 'disabled'],
  bad: ['faulted', 'failed', 'offline', 'down', 'off', 'dumping'],
  busy: ['rebuilding', 'copying', 'running', 'disabling'],
}).flatMap(([name, states]) => states.map((state) => [state, name])));

/** @type {(state: string) => string} */
export const tone = (state) => TONES.get(state) ?? 'plain';

/** @type {Record<string, string>} */
const KIND_NAMES =
  { lun: 'LUN', fs: 'file system', sp: 'controller', 'fast-cache': 'FAST Cache', 'fast-vp': 'FAST VP' };

/** @type {(kind: string) => string} */
export const kindName = (kind) => KIND_NAMES[kind] ?? kind.replaceAll('-', ' ');

/** @type {(text: string) => string} */
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** @type {(word: string) => string} */
export const title = (word) => capital(word.replaceAll('-', ' '));

/** @type {(number: number, noun: string) => string} */
export const plural = (number, noun) => `${number} ${noun}${number === 1 ? '' : 's'}`;

/**
 * Rounded down to a tenth, as size_text() does it for `lunbox status`.
 * @type {(bytes: number) => string}
 */
export function size(bytes) {
  let [whole, tenths, power] = [Math.floor(bytes), 0, 0];
  for (; whole >= 1024; power++) [whole, tenths] = [Math.floor(whole / 1024), Math.floor(whole % 1024 * 10 / 1024)];
  return `${whole}${tenths > 0 ? `.${tenths}` : ''}${['', 'K', 'M', 'G', 'T', 'P', 'E'][power]}`;
}

/** @type {(number: number, units: string[]) => string} */
function scaled(number, units) {
  let unit = 0;
  for (; number >= 999.5 && unit < units.length - 1; unit++) number /= 1000;
  return Number(number.toFixed(number < 100 && unit > 0 ? 1 : 0)) + units[unit];
}

/** @type {(number: number) => string} */
export const count = (number) => scaled(number, ['', 'k', 'M']);

/** @type {(seconds: number) => string} */
export const latency = (seconds) => scaled(seconds * 1e6, ['\u00a0µs', '\u00a0ms', '\u00a0s']);

/** @type {(part: number, whole: number) => string} */
export const percent = (part, whole) => `${Math.floor(100 * part / Math.max(whole, 1))}%`;

/** @type {(seconds: number) => string} */
export function duration(seconds) {
  if (seconds > 0 && seconds < 1) return latency(seconds);
  return [seconds / 3600, seconds / 60 % 60, seconds % 60]
    .map((part, unit) => part >= 1 ? Math.floor(part) + 'hms'[unit] : '').join('') || '0s';
}

/** @type {(time: string|number) => string} */
export const timeOfDay = (time) => new Date(time).toLocaleTimeString('en-GB');

/** @type {(level: number, drives: number) => string} */
export function raid(level, drives) {
  const redundant = { 1: drives - 1, 10: drives / 2, 3: 1, 5: 1, 6: 2 }[level] ?? 0;
  return `RAID\u00a0${level} (${drives - redundant}+${redundant})`;
}

/** @type {(names: string[]) => string} */
export const some = (names) => names.slice(0, 5).join(', ') + (names.length > 5 ? ` and ${names.length - 5} more` : '');

/**
 * As one word, both to a shell and to the array.
 * @type {(word: string) => string}
 */
export const quoted = (word) => /^[\w.,:+%/-]+$/.test(word) ? word : `'${word.replaceAll("'", `'"'"'`)}'`;

/** @type {(fault: string) => string} */
export const faultText = (fault) => fault.replace(/ hits=(\d+)/, (_, hits) => `, ${plural(Number(hits), 'hit')}`);
