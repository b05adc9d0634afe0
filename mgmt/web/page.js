// Follows the array, and runs the commands of the buttons. `status` is what status.json holds.
import { addSample } from './charts.js';
import { byId, childrenOf, count, duration, latency, list, make, set, showActions, size, tone } from './dom.js';
import { hueOf, showDrives } from './drives.js';

/** @import {Counter, Group, LogEvent, Pool, Slices, Status} from './status.js' */

const INTERVAL_MS = 1000;
const LONGEST_INTERVAL_MS = 8000;
const PATIENCE_MS = 10000;

// It rests so many times as long as a look took, which keeps its cost low on any array.
const REST_FACTOR = 40;

const MOST_ALERTS = 6;
const MOST_LUNS = 100;

/** @type {{status: Status, at: number}|undefined} */
let last;
let timer = 0;
let looks = 0;

/** @type {(path: string, options?: RequestInit) => Promise<string>} */
async function request(path, options) {
  const response = await fetch(path, options).catch((error) => {
    throw new Error(error.name === 'TimeoutError' ? 'the array does not answer' : "'lunbox ui' has stopped");
  });
  const text = await response.text();
  if (!response.ok) throw new Error(text.trim());
  return text;
}

/** @type {(command: string) => Promise<string>} */
const send = (command) => request('command', { method: 'POST', body: command });

/** @type {(command: string) => Promise<void>} */
async function run(command) {
  const history = byId('history');
  const reply = make('p', 'quiet');
  history.append(make('p', '', `$ lunbox ${command}`), reply);
  byId('history-section').hidden = false;
  await send(command).then((text) => set(reply, text), (error) => set(reply, error.message, 'bad'));
  history.scrollTop = history.scrollHeight;
  look();
}

/** @type {(element: Element, state: string, text?: string) => void} */
const showState = (element, state, text = state) => set(element, text, `state ${tone(state)}`);

/** @type {(status: Status) => void} */
function showHardware({ sps, power }) {
  /** @typedef {[string, string, [string, string][]]} Part */
  /** @type {Part[]} */
  const parts = [
    ...sps.map(/** @returns {Part} */ ({ name, state }) => [`Controller ${name}`, state,
      [state === 'up' ? ['Fail', `sp fail ${name}`] : ['Boot', `sp boot ${name}`]]]),
    ['Power', power.state,
      [power.state === 'on' ? ['Mains off', 'power off'] : ['Mains on', 'power on'], ['Cut', 'power cut']]],
  ];
  list(byId('hardware'), parts, ([name]) => name,
    ([name]) => make('div', 'part', make('div', '', name, make('span')), make('div')),
    ({ children: [heading, buttons] }, [, state, actions]) => {
      showState(heading.children[0], state);
      showActions(buttons, actions);
    });
}

/** @type {(status: Status) => void} */
function showJobs({ jobs }) {
  const unfinished = jobs.filter(({ state }) => ['running', 'held', 'paused'].includes(state));
  byId('jobs-section').hidden = unfinished.length === 0;
  list(byId('jobs'), unfinished, ({ id }) => id,
    ({ kind, target }) => make('label', 'job', make('div', '', `${kind} of ${target}`, make('span')), make('progress')),
    ({ children: [heading, bar] }, { state, progress, left }) => {
      showState(heading.children[0], state, `${progress}%, ${left ? `${duration(left)} left` : state}`);
      bar.setAttribute('value', String(progress / 100));
    });
}

/** @type {(status: Status) => void} */
function showGroups({ groups }) {
  /** @type {(a: Group, b: Group) => number} */
  const troubledFirst = (a, b) => Number(a.state === 'optimal') - Number(b.state === 'optimal');
  list(byId('groups'), [...groups].sort(troubledFirst), ({ name }) => name,
    ({ name }) =>
      make('tr', '', make('td', '', make('i', 'swatch'), name), make('td'), make('td'), make('td', 'number')),
    ({ children: [name, level, state, bytes] }, group) => {
      childrenOf(name)[0].style.setProperty('--hue', String(hueOf(group.name)));
      set(level, `${group.level} on ${group.drives.length}`);
      showState(state, group.state, group.state + (group.state === 'rebuilding' ? ` ${group.progress}%` : ''));
      set(bytes, size(group.size));
    });
}

/** @type {(status: Status, at: number) => void} */
function showTraffic(status, at) {
  const seconds = (at - (last?.at ?? at)) / 1000;
  /** @type {<K extends string>(now: Record<K, number>, before: Record<K, number>|undefined, key: K) => number} */
  const rate = (now, before, key) => before ? Math.max(now[key] - before[key], 0) / seconds : 0;
  const former = new Map(last?.status.luns.map((lun) => [lun.name, lun]));
  const luns = status.luns.map((lun) => {
    /** @type {(key: Counter) => number} */
    const of = (key) => rate(lun, former.get(lun.name), key);
    return { lun, of, requests: of('reads') + of('writes') };
  });
  const busiest = luns.length > MOST_LUNS
    ? [...luns].sort((a, b) => b.requests - a.requests).slice(0, MOST_LUNS) : luns;
  set(byId('lun-note'), luns.length > MOST_LUNS ? `the ${MOST_LUNS} busiest of ${luns.length}` : '');
  list(byId('luns'), busiest, ({ lun }) => lun.name,
    ({ lun }) => make('tr', '', make('td', '', lun.name), make('td'), ...[1, 2, 3].map(() => make('td', 'number'))),
    ({ children: [, state, bytes, iops, time] }, { lun, of, requests }) => {
      showState(state, lun.state);
      set(bytes, size(lun.size));
      set(iops, count(requests));
      set(time, requests > 0 ? latency((of('read-time') + of('write-time')) / requests) : '–');
    });

  /** @type {(key: Counter) => number} */
  const total = (key) => luns.reduce((sum, { of }) => sum + of(key), 0);
  /** @type {<K extends string>(now: Record<K, number>, old: Record<K, number>|undefined, keys: K[]) => number|null} */
  const share = (now, old, keys) => {
    const [hits, misses] = keys.map((key) => rate(now, old, key));
    return hits + misses > 0 ? 100 * hits / (hits + misses) : null;
  };
  const fast = status['fast-cache'];
  addSample({
    at,
    reads: total('reads'), writes: total('writes'),
    readBytes: total('read-bytes'), writtenBytes: total('written-bytes'),
    hits: share(status.cache, last?.status.cache, ['read-hits', 'read-misses']), dirty: status.cache.dirty,
    ...(fast.state !== 'none' &&
      { fastHits: share(fast, last?.status['fast-cache'], ['hits', 'misses']), fastDirty: fast.dirty }),
  });
}

/** @type {(element: Element, temperatures: (number|null)[], hottest: number) => void} */
function showSlices(element, temperatures, hottest) {
  const used = temperatures.filter((temperature) => temperature !== null).length;
  element.setAttribute('role', 'img');
  element.setAttribute('aria-label', `${used} of ${temperatures.length} in use`);
  list(element, temperatures, (_, index) => index, () => make('i'), (cell, temperature) => {
    const heat = (Math.log1p(temperature ?? 0) / Math.log1p(hottest)).toFixed(1);
    set(cell, undefined, temperature === null ? '' : 'used');
    if (temperature !== null && cell.style.getPropertyValue('--heat') !== heat) cell.style.setProperty('--heat', heat);
  });
}

/** @type {(pools: [Pool, Slices[]][]) => void} */
function showPools(pools) {
  byId('pools-section').hidden = pools.length === 0;
  list(byId('pools'), pools, ([{ name }]) => name,
    ([{ name }]) => make('div', 'pool', `${name} `, make('span'), ' ', make('span', 'quiet'), make('div')),
    ({ children: [state, note, element] }, [pool, tiers]) => {
      const hottest = Math.max(1, ...tiers.flatMap(({ temperatures }) => temperatures.map(Number)));
      showState(state, pool.state);
      set(note, `${size(pool.used)} used of ${size(pool.size)}, in slices of ${size(pool.slice)}`);
      list(element, tiers, ({ tier }) => tier,
        ({ tier }) => make('div', 'tier', make('span', 'quiet', tier), make('div', 'slices')),
        (row, { temperatures }) => showSlices(row.children[1], temperatures, hottest));
    });
}

/** @type {(status: Status, directory: string, events: LogEvent[]) => void} */
function showSummary({ health, alerts, clock }, directory, events) {
  const shown = alerts.length > MOST_ALERTS
    ? [...alerts.slice(0, MOST_ALERTS - 1), `and ${alerts.length - MOST_ALERTS + 1} more`] : alerts;
  document.title = `${health} · lunbox`;
  set(byId('health'), health, `pill ${tone(health)}`);
  set(byId('directory'), directory);
  set(byId('clock'), duration(clock.now) + (clock.state === 'paused' ? ', paused' : ''));
  list(byId('alerts'), shown, (_, index) => index, () => make('li'), set);
  list(byId('events'), events, (_, index) => index, () => make('li', '', make('time'), make('span')),
    (row, { time, severity, kind, name, message }) => {
      set(row, undefined, severity === 'alert' ? 'poor' : '');
      set(row.children[0], new Date(time).toLocaleTimeString('en-GB'));
      set(row.children[1], [kind, name, message].filter(Boolean).join(' '));
    });
}

/** @type {(trouble: string) => void} */
function showAway(trouble) {
  set(byId('away'), trouble && `Waiting for the array: ${trouble}`);
  byId('away').hidden = !trouble;
  document.body.classList.toggle('away', Boolean(trouble));
}

// A later look overtakes one that is under way.
async function look() {
  const number = ++looks;
  const at = performance.now();
  clearTimeout(timer);
  try {
    /** @type {{status: Status, events: LogEvent[], directory: string}} */
    const { status, events, directory } =
      JSON.parse(await request('state', { signal: AbortSignal.timeout(PATIENCE_MS) }));
    const pools = await Promise.all(status.pools.map(/** @returns {Promise<[Pool, Slices[]]>} */ async (pool) =>
      [pool, JSON.parse(await send(`pool slices ${pool.name} --json`).catch(() => '[]'))]));
    if (number !== looks) return;
    showSummary(status, directory, events);
    showDrives(status);
    showHardware(status);
    showJobs(status);
    showGroups(status);
    showTraffic(status, at);
    showPools(pools);
    showAway('');
    last = { status, at };
  } catch (error) {
    if (number !== looks) return;
    showAway(error instanceof Error ? error.message : String(error));
    last = undefined;
  }
  const rest = last ? Math.min(REST_FACTOR * (performance.now() - at), LONGEST_INTERVAL_MS) : 0;
  if (!document.hidden) timer = setTimeout(look, Math.max(rest, INTERVAL_MS));
}

const prefersDark = matchMedia('(prefers-color-scheme: dark)');
const followTheme = () => document.documentElement.classList.toggle('dark', prefersDark.matches);
prefersDark.addEventListener('change', followTheme);
followTheme();
byId('theme').addEventListener('click', () => document.documentElement.classList.toggle('dark'));

byId('advance').dataset.command = 'clock advance 5m';
byId('advance').title = 'lunbox clock advance 5m';
document.addEventListener('click', ({ target }) =>
  target instanceof HTMLElement && target.dataset.command && run(target.dataset.command));
document.addEventListener('visibilitychange', () => document.hidden || look());
look();
