// The page: the verdict, the choice of a finding, and its account in words.
import { shape } from './drawing.js';
import { byId, counted, grouped, html, shortened, svg } from './elements.js';
import { Listing, badge, cellsOf } from './listing.js';
import { describe } from './run.js';
import { findingScene, isLost, workloadScene } from './scene.js';
import { Timeline } from './timeline.js';

/** @typedef {import('./run.js').Entry} Entry */
/** @typedef {import('./scene.js').Finding} Finding */
/** @typedef {import('./scene.js').Scene} Scene */
/** @typedef {{findings?: Finding[], states: number, exhaustive: boolean, on?: string, shard?: string}} Report */
/** @typedef {{from?: string, setup?: string, workload: string, check: string}} Commands */

const MOST_TOLD_LOSSES = 6;
const HARMS = { 'broken': 'broken', 'lost-update': 'lost update', 'hang': 'hang' };

/**
 * A character that turns the direction of writing is spelled out, or a name could reverse the words after it.
 * @param {string} name
 * @returns {unknown}
 */
const dataOf = (name) => JSON.parse((byId(`${name}-data`).textContent ?? '').replace(/\p{Bidi_Control}/gu,
  (control) => `\\\\u${control.charCodeAt(0).toString(16).padStart(4, '0')}`));

const report = /** @type {Report} */ (dataOf('report'));
const timelines = /** @type {import('./run.js').Timelines} */ (dataOf('timelines'));
const commands = /** @type {Commands} */ (dataOf('commands'));

function showHeader() {
  const { findings, shard } = report;
  const found = findings?.length ? counted(findings.length, 'finding') : 'No findings';
  const verdict = findings ? found + (shard ? ` in shard ${shard}` : '') : 'The test could not be made';
  const className = !findings ? 'unknown' : findings.length > 0 ? 'bad' : 'good';
  Object.assign(byId('verdict'), { textContent: verdict, className, hidden: false });
  document.title = `${verdict}: ${shortened(commands.workload, 60)}`;
  const named = [['Copy of', commands.from], ['Set-up', commands.setup], ['Workload', commands.workload],
    ['Check', commands.check]];
  const [summary, list] = byId('commands').children;
  summary.append(html('code', '', commands.workload));
  for (const [name = '', command] of named) if (command) list.append(html('dt', '', name), html('dd', '', command));
  byId('commands').hidden = false;
}

/** @param {Scene} scene */
function momentOf({ entries, cut, interrupted, picked }) {
  if (!cut) return 'at the start';
  const last = entries[cut - 1];
  const when = interrupted ? 'during' : 'after';
  if (picked.includes(last)) return `${when} that ${last.op}`;
  return `${when} ${last.number > 0 ? `#${last.number} ` : ''}${shortened(describe(last), 100)}`;
}

/**
 * @param {Scene} scene
 * @param {Finding} finding
 * @param {(entry: Entry) => void} select
 */
function storyOf(scene, finding, select) {
  /** @type {(kind: string, name: string, text: string) => HTMLElement} */
  const line = (kind, name, text) =>
    html('li', `line ${kind}-line`, badge(kind, name), html('bdi', 'what', text));
  /** @param {Entry} entry */
  const isLoss = (entry) => isLost(scene, entry);
  // The first stands for all that one place has made.
  const told = scene.picked.filter(isLoss)
    .filter((entry, _, all) => entry === all.find(({ op, site }) => op === entry.op && site === entry.site))
    .slice(0, MOST_TOLD_LOSSES);
  const untold = [...scene.fates.keys()].filter(isLoss).length - told.length;
  const lines = finding.after ? [line('cut', 'after', finding.after)] : [];
  if (scene.strayFailure) lines.push(html('li', 'line', ...cellsOf(scene, scene.strayFailure)));
  for (const entry of scene.picked.filter((each) => !isLoss(each) || told.includes(each))) {
    const button = Object.assign(html('button', 'line', ...cellsOf(scene, entry)), { onclick: () => select(entry) });
    lines.push(html('li', '', button));
    if (entry === told.at(-1) && untold > 0) lines.push(line('none', '', `and ${grouped(untold)} more, listed below`));
  }
  lines.push(line('cut', 'crash', `The power goes ${momentOf(scene)}`));
  if (finding.fix) lines.push(line('fix', 'fix', finding.fix));
  else if (finding.models) lines.push(line('data', 'no fix', 'lunbox has found no sync that rules this out'));
  return lines;
}

/** @param {Finding} finding */
function harmOf({ kind, acked, check, status, look }) {
  const state = {
    'broken': 'A state that is broken in itself.',
    'lost-update': `A sound state, but one that lacks what "${acked}" had promised.`,
    'hang': 'A state on which the check hangs.',
  }[kind];
  const ending = `The check exited with status ${status}, and printed${check ? ':' : ' nothing.'}`;
  return [
    html('p', '', state),
    html('p', 'quiet', kind === 'hang' || status === 0 ? 'The check:' : ending),
    check ? html('pre', 'output', check) : '',
    html('p', 'quiet', 'To look at the state: ', html('code', '', look)),
  ];
}

/** @param {Finding | undefined} finding */
function subtitleOf(finding) {
  if (!finding && report.findings?.length) return 'This is the run as it was recorded, with no crash.';
  if (!finding) {
    const rest = report.exhaustive ? '' : ' There may be other states, which this run did not check.';
    return `The check passed on ${report.states === 1 ? '' : 'all '}${counted(report.states, 'state')}.${rest}`;
  }
  const models = finding.models ? `, and it can happen under ${finding.models.join(', ')}` : '';
  const count = `${counted(finding.states, 'state')} failed for this cause${models}.`;
  if (finding.after) return `${count} The timeline is of the check, as it repairs what an earlier crash has left.`;
  return finding.inject ? `${count} The timeline is of the run with that fault.` : count;
}

/** @param {Scene} scene */
function legendOf({ entries, fates }) {
  const disk = report.on !== undefined;
  /** @type {[Entry['sort'], string][]} */
  const sorts = [['data', disk ? 'write' : 'contents or attributes'], ['name', 'names'],
    ['sync', disk ? 'flush' : 'sync'], ['print', 'acknowledgement']];
  /** @type {(sample: Element, text: string) => HTMLElement} */
  const item = (sample, text) => html('li', '', svg('svg', { width: 18, height: 18 }, sample), text);
  const meanings = { lost: 'lost', torn: 'lost in part', kept: 'kept', failed: 'failed', promise: '' };
  return [
    ...sorts.filter(([sort]) => entries.some((entry) => entry.sort === sort))
      .map(([sort, text]) => item(svg('g', { class: `entry ${sort}` }, shape(sort, 9, 9, 11)), text)),
    item(svg('path', { class: 'doubt', d: 'M0 9H18' }), 'not yet safe'),
    ...[...new Set([...fates.values()].map(({ name }) => name))].filter((name) => meanings[name])
      .map((name) => item(svg('g', { class: `entry ${name}` }, shape('data', 9, 9, 11)), meanings[name])),
  ];
}

/**
 * @param {HTMLElement} element
 * @param {Record<string, () => void>} actions
 */
function onKeys(element, actions) {
  element.onkeydown = (event) => {
    if (event.ctrlKey || event.altKey || event.metaKey || !Object.hasOwn(actions, event.key)) return;
    event.preventDefault();
    actions[event.key]();
  };
}

/**
 * Ties the timeline, the list and the search to one selected entry.
 * @param {Scene} scene
 */
function explore(scene) {
  let selected = scene.picked[0] ?? scene.entries[Math.max((scene.cut ?? 0) - 1, 0)];
  /** @param {Entry | undefined} entry */
  const select = (entry) => {
    selected = entry ?? selected;
    timeline.select(selected);
    listing.select(selected);
    byId('selected').replaceChildren(...cellsOf(scene, selected));
  };
  const timeline = new Timeline(scene, select);
  const listing = new Listing(scene, select);
  const search = Object.assign(/** @type {HTMLInputElement} */ (byId('search')), { value: '' });
  search.oninput = () => {
    const wanted = search.value.trim().toLowerCase();
    const found = scene.entries.filter((entry) =>
      `#${entry.number} ${describe(entry)} ${entry.site} ${entry.callers}`.toLowerCase().includes(wanted));
    timeline.filter(wanted ? new Set(found) : null);
    listing.filter(found);
    select(found.includes(selected) ? selected : found[0]);
  };
  /** @param {number} places */
  const go = (places) => () => select(listing.from(selected, places));
  const zoomIn = byId('zoom-in').onclick = () => timeline.zoom(2);
  const zoomOut = byId('zoom-out').onclick = () => timeline.zoom(1 / 2);
  const showAll = byId('zoom-all').onclick = () => timeline.showAll();
  const showFinding = byId('zoom-finding').onclick = () => timeline.showFinding();
  const keys = {
    'PageUp': go(-50), 'PageDown': go(50), 'Home': go(-Infinity), 'End': go(Infinity), 'ArrowLeft': go(-1),
    'ArrowRight': go(1), '+': zoomIn, '=': zoomIn, '-': zoomOut, '0': showAll, 'f': showFinding, 'F': showFinding,
  };
  onKeys(search, { Enter: go(1) });
  onKeys(byId('listing'), { ...keys, ArrowUp: go(-1), ArrowDown: go(1) });
  onKeys(byId('timeline'), {
    ...keys,
    ArrowUp: () => select(timeline.beside(selected, -1)),
    ArrowDown: () => select(timeline.beside(selected, 1)),
  });
  window.onresize = () => timeline.resize();
  select(selected);
  return select;
}

/**
 * The address says which: `#2` is the second finding, and `#workload` the run with no crash.
 * @param {Finding[]} findings
 */
function showChosen(findings) {
  const named = findings.findIndex((_, i) => location.hash === `#${i + 1}`);
  const index = location.hash === '#workload' ? -1 : Math.max(named, 0);
  /** @type {Finding | undefined} */
  const finding = findings[index];
  const isDisk = report.on !== undefined;
  const scene = finding ? findingScene(timelines, isDisk, finding, index) : workloadScene(timelines, isDisk);
  [...byId('findings').children].forEach((link, i) => {
    link.ariaCurrent = String(i === (finding ? index : findings.length));
  });
  byId('title').textContent = finding?.summary ?? (findings.length > 0 ? 'The workload' : 'Nothing was found');
  byId('subtitle').textContent = subtitleOf(finding);
  byId('legend').replaceChildren(...legendOf(scene));
  byId('account').hidden = byId('zoom-finding').hidden = !finding;
  const select = explore(scene);
  byId('story').replaceChildren(...finding ? storyOf(scene, finding, select) : []);
  byId('harm').replaceChildren(...finding ? harmOf(finding) : []);
}

/** @param {Finding[]} findings */
function showReport(findings) {
  /** @type {(href: string, ...children: (Node | string)[]) => HTMLElement} */
  const link = (href, ...children) => Object.assign(html('a', '', ...children), { href });
  byId('coverage').textContent = byId('text').textContent?.split('\n')[0] ?? '';
  byId('findings').append(
    ...findings.map(({ summary, kind, states }, i) => link(`#${i + 1}`, html('b', '', `${i + 1}`),
      html('bdi', '', summary), html('small', '', `${HARMS[kind]}, ${counted(states, 'state')}`))),
    link('#workload', html('b', ''), html('bdi', '', 'The workload'), html('small', '', 'with no crash')));
  byId('findings').hidden = findings.length === 0;
  byId('text').hidden = true;
  document.querySelector('main')?.removeAttribute('hidden');
  window.onhashchange = () => showChosen(findings);
  showChosen(findings);
}

showHeader();
if (report.findings) showReport(report.findings);
