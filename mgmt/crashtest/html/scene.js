// What the page shows at one time: a run, and what one finding's crash does to it.
import { lanesOf, readRun, renumber } from './run.js';

/** @typedef {import('./run.js').Entry} Entry */

/**
 * As --json writes it.
 * @typedef {object} Finding
 * @property {string} summary
 * @property {'broken' | 'lost-update' | 'hang'} kind
 * @property {number} states
 * @property {string[]} [models]
 * @property {{step: number}[]} lost
 * @property {{step: number}[]} kept
 * @property {{step: number}[]} [failed]
 * @property {string} [inject]
 * @property {string} [after]
 * @property {string | null} fix
 * @property {string} acked
 * @property {string | null} check
 * @property {number} status
 * @property {string} look
 */

/** @typedef {{name: 'lost' | 'torn' | 'kept' | 'failed' | 'promise', note: string}} Fate */

/**
 * @typedef {object} Scene
 * @property {Entry[]} entries
 * @property {Map<string, import('./run.js').Lane>} lanes
 * @property {Map<Entry, Fate>} fates
 * @property {Entry[]} picked Those that the finding is about, in order.
 * @property {number | null} cut The first column that the crash prevents.
 * @property {boolean} interrupted Whether the entry before that had not returned.
 * @property {Entry | null} fixBefore
 * @property {Entry | null} strayFailure A failed call whose place in this run is not known.
 */

/**
 * @param {import('./run.js').Timelines} timelines
 * @param {boolean} isDisk
 * @returns {Scene}
 */
export function workloadScene({ runs, texts }, isDisk) {
  const entries = readRun(runs[0], texts);
  return {
    entries, lanes: lanesOf(entries, isDisk), fates: new Map(), picked: [], cut: null, interrupted: false,
    fixBefore: null, strayFailure: null,
  };
}

/**
 * A finding names the failed call as the run with no fault made it. The run with the fault has it in the same place if
 * the two agree until then. Only a sync or a short write is in that record, so any other call is added to it.
 * @param {Entry[]} entries
 * @param {Entry[]} usual
 * @param {Finding} finding
 * @returns {Entry}
 */
function placeFailure(entries, usual, { failed, inject }) {
  const call = /** @type {Entry} */ (usual.find(({ number }) => number === failed?.[0].step));
  const failedSync = entries.find((entry) => entry.failed);
  if (failedSync) return failedSync;
  const agrees = usual.slice(0, call.column).every(({ op }, column) => entries[column]?.op === op);
  const added = { ...call, number: 0, step: entries[call.column - 1]?.step ?? 0 };
  added.settledBy = added;
  if (!agrees && entries.length > 0) return added;
  if (inject?.endsWith(':short') && entries[call.column]?.op === call.op) return entries[call.column];
  entries.splice(call.column, 0, added);
  renumber(entries);
  return added;
}

/**
 * @param {import('./run.js').Timelines} timelines
 * @param {boolean} isDisk
 * @param {Finding} finding
 * @param {number} index
 * @returns {Scene}
 */
export function findingScene({ runs, texts, crashes }, isDisk, finding, index) {
  const crash = crashes[index];
  const entries = readRun(runs[crash.run], texts, crash.step);
  const operations = entries.filter(({ number }) => number > 0);
  const failure = finding.failed ? placeFailure(entries, readRun(runs[0], texts), finding) : null;
  const strayFailure = failure && entries[failure.column] !== failure ? failure : null;
  const happened = entries.filter(({ step }) => step <= crash.step);
  const parts = new Map(crash.losses);
  /** @type {Map<Entry, Fate>} */
  const fates = new Map();
  for (const entry of operations.filter(({ step }) => parts.has(step))) {
    const part = texts[parts.get(entry.step) ?? 0];
    fates.set(entry, part === 'all' ? { name: 'lost', note: '' } : { name: 'torn', note: `loses ${part}` });
  }
  const picked = new Set([...finding.lost, ...finding.kept].map(({ step }) => operations[step - 1]));
  const kept = finding.kept.length > 0 ? operations[finding.kept[0].step - 1] : null;
  if (kept) fates.set(kept, { name: 'kept', note: '' });
  const promise = finding.kind === 'lost-update' ? happened.findLast(({ sort }) => sort === 'print') : undefined;
  if (promise) fates.set(promise, { name: 'promise', note: '' });
  if (failure) {
    const also = fates.has(failure) ? `, and then ${fates.get(failure)?.name}` : '';
    const absent = strayFailure ? '; it is not drawn, as this run differs from the first' : '';
    fates.set(failure, { name: 'failed', note: `by --inject ${finding.inject}${also}${absent}` });
  }
  const last = happened.at(-1);
  for (const entry of [promise, strayFailure ? null : failure]) if (entry) picked.add(entry);
  return {
    entries, lanes: lanesOf(entries, isDisk), fates, picked: [...picked].sort((a, b) => a.column - b.column),
    cut: happened.length, interrupted: !crash.returned && last?.step === crash.step && last.sort !== 'print',
    fixBefore: finding.fix ? kept ?? promise ?? null : null, strayFailure,
  };
}

/**
 * @param {Scene} scene
 * @param {Entry} entry
 */
export const fateOf = ({ fates }, entry) => fates.get(entry)?.name ?? (entry.failed ? 'failed' : '');

/**
 * @param {Scene} scene
 * @param {Entry} entry
 */
export const isLost = (scene, entry) => ['lost', 'torn'].includes(fateOf(scene, entry));
