// Talks to the server: follows the array, notices when that is gone, and sends it commands.

/** @import {Drive, Kind, LogEvent, Look, Slices, Status} from './types.js' */

/**
 * @typedef {{onLook: (look: Look) => void, onTrouble: (trouble: string, detail: string) => void,
 *   wantedPool: (status: Status) => string|undefined}} Follower
 */

const INTERVAL_MS = 1000;
const LONGEST_INTERVAL_MS = 8000;
const HEALTH_PATIENCE_MS = 2000;
const LOOK_PATIENCE_MS = 15000;

// It rests so many times as long as a look took, which keeps its cost low on any array.
const REST_FACTOR = 40;

/** @type {Follower} */
let follower;
/** @type {Kind[]|undefined} */
let catalog;
/** The health that is shown; undefined while what is shown is out of date. @type {string|undefined} */
let shownHealth;
let timer = 0;
let lastLook = Promise.resolve();
let isLookQueued = false;

/** @type {(error: unknown) => string} */
export const messageOf = (error) => error instanceof Error ? error.message : String(error);

/** @type {(path: string, options?: RequestInit) => Promise<string>} */
async function request(path, options) {
  const response = await fetch(path, options).catch(() => {
    throw new Error("'lunbox ui' has stopped", { cause: 'disconnected' });
  });
  const text = (await response.text()).trimEnd();
  if (!response.ok) throw new Error(text, { cause: response.status === 503 ? 'stopped' : 'disconnected' });
  return text;
}

/** @type {(command: string) => Promise<string>} */
export const send = (command) => request('command', { method: 'POST', body: command });

/** @type {(error: unknown) => void} */
function complain(error) {
  shownHealth = undefined;
  follower.onTrouble(error instanceof Error && error.cause ? String(error.cause) : 'out of date', messageOf(error));
}

/**
 * The work is never given up, since each request that waits for a hung array holds one of the server's threads.
 * @type {<T>(patienceMs: number, work: Promise<T>) => Promise<T>}
 */
function complainingAfter(patienceMs, work) {
  const silence = new Error('the array is suspended, hung or overloaded', { cause: 'not answering' });
  const overdue = setTimeout(complain, patienceMs, silence);
  return work.finally(() => clearTimeout(overdue));
}

async function look() {
  const [at, time] = [performance.now(), Date.now()];
  isLookQueued = false;
  clearTimeout(timer);
  try {
    catalog ??= /** @type {Kind[]} */ (JSON.parse(await request('catalog')));
    /** @type {{status: Status, events: LogEvent[], directory: string}} */
    const state = JSON.parse(await complainingAfter(LOOK_PATIENCE_MS, request('state')));
    /** @type {Drive[]} */
    const shelf = state.status.shelf > 0 ? JSON.parse(await send('drive list --shelf --json')) : [];
    const pool = follower.wantedPool(state.status);
    /** The pool may have gone meanwhile. @type {Slices[]} */
    const tiers = pool ? JSON.parse(await send(`pool slices ${pool} --json`).catch(() => '[]')) : [];
    shownHealth = state.status.health;
    follower.onLook({ ...state, catalog, shelf, at, time, slices: pool ? { pool, tiers } : undefined });
  } catch (error) {
    complain(error);
  }
  const rest = Math.min(REST_FACTOR * (performance.now() - at), LONGEST_INTERVAL_MS);
  if (!document.hidden && shownHealth) timer = setTimeout(refresh, Math.max(rest, INTERVAL_MS));
}

/** Ends when the page shows the array as it was after this call. Looks are made one at a time. */
export function refresh() {
  if (!isLookQueued) lastLook = lastLook.then(look);
  isLookQueued = true;
  return lastLook;
}

/** This is cheap, and so goes on in a hidden tab and between the looks at a large array. */
async function checkHealth() {
  try {
    if (await complainingAfter(HEALTH_PATIENCE_MS, request('health')) !== shownHealth) refresh();
  } catch (error) {
    complain(error);
  }
  setTimeout(checkHealth, INTERVAL_MS);
}

/** @type {(newFollower: Follower) => void} */
export function follow(newFollower) {
  follower = newFollower;
  document.addEventListener('visibilitychange', () => document.hidden || refresh());
  checkHealth();
}
