// A recorded run, as timelines.c has written it and as the page uses it.
import { counted, grouped } from './elements.js';

/**
 * Texts are given by their index. Steps count lunbox's own marks, so they are not the numbers that the user sees.
 * @typedef {[step: number, op: number, path: number, to: number, site: number, callers: number, offset: number,
 *   length: number, settledAt: number, failed: number]} OperationRow
 * @typedef {{operations: OperationRow[], prints: [fromStep: number, text: number][]}} RunData
 * @typedef {{run: number, step: number, returned: boolean, losses: [step: number, part: number][]}} CrashData
 * @typedef {{texts: string[], runs: RunData[], crashes: CrashData[]}} Timelines
 */

/**
 * An operation, or something that was printed.
 * @typedef {object} Entry
 * @property {number} column Its place in the run.
 * @property {number} step
 * @property {number} number As in the text report, or 0 if it has none.
 * @property {'data' | 'name' | 'sync' | 'print'} sort
 * @property {string} op
 * @property {string} path Or what was printed.
 * @property {string} to
 * @property {string} site
 * @property {string} callers
 * @property {number} offset Of a truncation, the new size.
 * @property {number} length
 * @property {boolean} failed
 * @property {Entry | null} settledBy Itself if it is never in doubt, and null if it always is.
 */

/** @typedef {{name: string, isFile: boolean, entries: Entry[]}} Lane */

const NAME_OPS = new Set(['create', 'mkdir', 'symlink', 'link', 'unlink', 'rmdir', 'rename', 'exchange']);
const SYNC_OPS = new Set(['fsync', 'fdatasync', 'sync', 'flush']);
const LONGEST_JOINED = 400;

/**
 * @param {OperationRow} row
 * @param {number} index
 * @param {string[]} texts
 * @returns {Entry}
 */
function readOperation([step, name, path, to, site, callers, offset, length, , failed], index, texts) {
  const op = texts[name];
  const sort = NAME_OPS.has(op) ? 'name' : SYNC_OPS.has(op) ? 'sync' : 'data';
  return {
    column: 0, step, number: index + 1, sort, op, path: texts[path], to: texts[to], site: texts[site],
    callers: texts[callers], offset, length, failed: failed !== 0, settledBy: null,
  };
}

/**
 * Some programs print a line in pieces. Those with neither an operation nor the crash between them become one entry.
 * @param {Entry[]} entries
 * @param {number} crashStep
 */
function joinLines(entries, crashStep) {
  /** @type {Entry[]} */
  const joined = [];
  for (const entry of entries) {
    const last = joined.at(-1);
    const isOpen = last?.sort === 'print' && !last.path.endsWith('\n') && last.path.length < LONGEST_JOINED;
    if (isOpen && entry.sort === 'print' && (last.step > crashStep || entry.step <= crashStep)) last.path += entry.path;
    else joined.push(entry);
  }
  for (const entry of joined) if (entry.sort === 'print') entry.path = entry.path.trimEnd();
  return joined;
}

/**
 * @param {RunData} run
 * @param {string[]} texts
 * @returns {Entry[]}
 */
export function readRun({ operations, prints }, texts, crashStep = Infinity) {
  const made = operations.map((row, index) => readOperation(row, index, texts));
  const byStep = new Map(made.map((entry) => [entry.step, entry]));
  operations.forEach(([, , , , , , , , settledAt], index) => (made[index].settledBy = byStep.get(settledAt) ?? null));
  const printed = prints.map(([step, text]) => {
    const entry = readOperation([step, 0, text, 0, 0, 0, 0, 0, 0, 0], -1, texts);
    return Object.assign(entry, { sort: 'print', op: 'print', settledBy: entry });
  });
  return renumber(joinLines([...printed, ...made].sort((a, b) => a.step - b.step), crashStep));
}

/** @param {Entry[]} entries */
export function renumber(entries) {
  entries.forEach((entry, column) => (entry.column = column));
  return entries;
}

/**
 * The name of an entry's lane. No path starts with a slash, so those that do are not files.
 * @param {Entry} entry
 */
export function laneKey({ sort, op, path }) {
  if (sort === 'print') return '/printed';
  return path || (op === 'sync' ? '/all files' : '/no name');
}

/**
 * In the order of their first use. A rename or a link is in the lanes of both its names.
 * @param {Entry[]} entries
 * @param {boolean} isDisk
 */
export function lanesOf(entries, isDisk) {
  /** @type {Map<string, Lane>} */
  const lanes = new Map();
  /** @param {string} key */
  const lane = (key) => {
    const isFile = !key.startsWith('/');
    const name = key === '.' ? './' : isFile ? key : isDisk && key === '/no name' ? 'the disk' : key.slice(1);
    if (!lanes.has(key)) lanes.set(key, { name, isFile, entries: [] });
    return /** @type {Lane} */ (lanes.get(key));
  };
  for (const entry of entries) {
    lane(laneKey(entry)).entries.push(entry);
    if (entry.to && entry.to !== entry.path) lane(entry.to).entries.push(entry);
  }
  return lanes;
}

/**
 * The index of the first of some entries that is at that column or after it.
 * @param {Entry[]} entries
 * @param {number} column
 */
export function firstFrom(entries, column) {
  let [start, end] = [0, entries.length];
  while (start < end) {
    const middle = (start + end) >> 1;
    if (entries[middle].column < column) start = middle + 1;
    else end = middle;
  }
  return start;
}

/** @param {Entry} entry */
export function describe({ sort, op, path, to, offset, length }) {
  if (sort === 'print') return `print "${path}"`;
  const what = [op, path, to && `→ ${to}`].filter(Boolean).join(' ');
  if (op === 'truncate') return `${what} to ${counted(offset, 'byte')}`;
  return length > 0 ? `${what}${path ? ',' : ''} ${counted(length, 'byte')} at ${grouped(offset)}` : what;
}

/** @param {Entry} entry */
export function describeSafety(entry) {
  const { settledBy } = entry;
  if (settledBy === entry) return '';
  if (!settledBy) return 'never synced';
  return settledBy.failed ? `its sync, #${settledBy.number}, fails` : `safe after #${settledBy.number}`;
}
