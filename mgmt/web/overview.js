// The header, what is wrong, what is being done about it, and what has happened.
import { actionPart } from './action.js';
import { byId, cellPart, list, make, set, setAttributes } from './dom.js';
import { itemsOf, subjectOf } from './model.js';
import { headerOffers } from './offers.js';
import { tablePart } from './table.js';
import { capital, duration, faultText, kindName, timeOfDay, tone } from './text.js';

/** @import {Item, Job, Model, Part, View} from './types.js' */

/** @typedef {{key: string, order: number, label: string, tone: string, message: string, item?: Item}} Line */

const MOST_JOBS = 6;

/** @type {Record<string, string>} */
const ICON_COLOURS = { good: '#1a9850', poor: '#e39a0b', bad: '#d7302f' };

/** @type {(name: string, labelTitle: string, pageRows: number) => ReturnType<typeof tablePart<Line>>} */
function linesIn(name, labelTitle, pageRows) {
  const table = tablePart(/** @type {import('./table.js').Layout<Line>} */ ({
    name,
    pageRows,
    keyOf: ({ key }) => key,
    idOf: ({ item }) => item?.id,
    columns: [
      { title: labelTitle, cell: (line) => ({ text: line.label, order: line.order, tone: line.tone }) },
      { title: 'Message', cell: ({ message, item }) => ({ text: message, id: item?.id }) },
    ],
  }));
  byId(name).querySelector('.heading')?.append(table.tools);
  byId(name).append(table.element);
  return table;
}

const problemTable = linesIn('problems', 'Severity', 8);
const eventTable = linesIn('events', 'Time', 10);

const showHeaderActions = list(byId('advance'), ({ label }) => label, actionPart);

/**
 * Numbers those of one key, which are otherwise told apart only by messages that change.
 * @type {(lines: Line[]) => Line[]}
 */
function withUniqueKeys(lines) {
  /** @type {Map<string, number>} */
  const counts = new Map();
  return lines.map((line) => {
    counts.set(line.key, (counts.get(line.key) ?? 0) + 1);
    return { ...line, key: `${line.key} ${counts.get(line.key)}` };
  });
}

/** The array's problems come with the worst first. @type {(model: Model) => Line[]} */
const problemLines = (model) => withUniqueKeys([
  ...model.status.problems.map((problem, place) => ({
    key: `${problem.alert} ${problem.name}`,
    order: model.status.problems.length - place,
    label: problem.severity,
    tone: tone(problem.severity),
    message: problem.message,
    item: subjectOf(model, problem),
  })),
  ...[...model.items.values()].filter(({ kind }) => kind.name !== 'shelf').flatMap((item) =>
    item.faults.map((fault) => ({
      key: item.id,
      order: 0,
      label: 'injected',
      tone: 'fault',
      message: `${kindName(item.kind.name)} ${item.name}: ${faultText(fault)}`,
      item,
    }))),
]);

/** @type {(model: Model) => Line[]} */
const eventLines = (model) => withUniqueKeys(model.events.map((event, place) => {
  const message = [event.kind, event.name, event.message].filter(Boolean).join(' ');
  return {
    key: `${event.time} ${message}`,
    order: -place,
    label: timeOfDay(event.time),
    tone: event.severity === 'alert' ? 'poor' : 'plain',
    message,
    item: subjectOf(model, event),
  };
}));

const showJobs = list(byId('jobs'), ({ id }) => id, /** @returns {Part<Item<Job>>} */ () => {
  const [name, state, bar] = [cellPart('span'), cellPart('span'), make('progress')];
  return {
    element: make('div', 'job', name.element, state.element, bar),
    show({ id, data }) {
      const outlook = data.left ? `${duration(Math.ceil(data.left))} left` : data.state;
      name.show({ text: `${capital(data.kind)} of ${data.target}`, id });
      const text = [`${data.progress}%`, outlook, data.reason].filter(Boolean).join(', ');
      state.show({ text, tone: tone(data.state) });
      setAttributes(bar, { value: data.progress, max: 100, 'aria-label': `${data.kind} of ${data.target}` });
    },
  };
});

/**
 * In the header, the tab's title and its icon.
 * @type {(health: string, healthTone: string) => void}
 */
export function showHealth(health, healthTone) {
  const icon = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 2 2">
    <circle cx="1" cy="1" r="1" fill="${ICON_COLOURS[healthTone]}"/></svg>`;
  document.title = `${health} · lunbox`;
  set(byId('health'), health, `pill ${healthTone}`);
  setAttributes(byId('icon'), { href: `data:image/svg+xml,${encodeURIComponent(icon)}` });
}

/** @type {(view: View) => void} */
export function showOverview(view) {
  const { model, marks } = view;
  const { now, state } = model.status.clock;
  set(byId('directory'), model.directory);
  set(byId('clock'), duration(now) + (state === 'paused' ? ', paused' : ''));
  showHeaderActions(headerOffers(view));

  const rows = problemLines(model);
  set(byId('problem-count'), rows.length > 0 ? String(rows.length) : 'none');
  setAttributes(byId('problems'), { class: view.trouble ? 'plain' : rows[0]?.tone ?? 'good' });
  problemTable.element.hidden = rows.length === 0;
  problemTable.show({ rows, marks });
  eventTable.show({ rows: eventLines(model), marks: new Map() });

  const jobs = itemsOf(model, 'job').filter((job) => ['running', 'held', 'paused'].includes(job.state));
  showJobs(jobs.slice(0, MOST_JOBS));
  set(byId('more-jobs'), jobs.length > MOST_JOBS ? `The table of jobs has ${jobs.length - MOST_JOBS} more.` : '');
}
