// Keeps what is known of the array and what is chosen, and has each part of the page show them.
import { addToCharts } from './charts.js';
import { follow, refresh } from './client.js';
import { byId, set, setAttributes } from './dom.js';
import { showDrives } from './drives.js';
import { showHardware } from './hardware.js';
import { showInspector } from './inspector.js';
import { showInventory } from './inventory.js';
import { itemsOf, marksOf, modelOf } from './model.js';
import { showHealth, showOverview } from './overview.js';
import { poolToShow } from './pools.js';
import { ignoreRepeats } from './repeats.js';
import { capital, timeOfDay, tone } from './text.js';

/** @import {Model, Selection} from './types.js' */

/** @type {Model|undefined} */
let model;
/** @type {Selection|undefined} */
let selection;
/** Where the selection was made, and so where Escape goes. @type {HTMLElement|undefined} */
let origin;
let trouble = '';

function draw() {
  document.body.classList.toggle('stale', Boolean(trouble));
  if (!model) return;
  const view = { model, selection, marks: marksOf(model, selection), trouble };
  for (const show of [showOverview, showDrives, showHardware, showInventory, showInspector]) show(view);
  document.body.classList.remove('loading');
}

/** @type {(newSelection?: Selection) => void} */
function choose(newSelection) {
  selection = newSelection;
  draw();
  if (model && !trouble && poolToShow(model.status, selection) !== model.slices?.pool) refresh();
}

/**
 * As in a list of files: Shift takes in all the drives up to this one, and Ctrl only this one.
 * @type {(slot: string, event: MouseEvent) => string[]}
 */
function drivesWith(slot, { shiftKey, ctrlKey, metaKey }) {
  const chosen = selection?.kind === 'drive' ? selection.names : [];
  if (shiftKey && model && chosen.length > 0) {
    const slots = itemsOf(model, 'drive').map(({ name }) => name);
    const [from, to] = [chosen[chosen.length - 1], slot].map((one) => slots.indexOf(one)).sort((a, b) => a - b);
    return [...new Set([...chosen, ...slots.slice(Math.max(from, 0), to + 1)])];
  }
  if (!ctrlKey && !metaKey && byId('several').ariaPressed !== 'true') return [slot];
  return chosen.includes(slot) ? chosen.filter((one) => one !== slot) : [...chosen, slot];
}

document.addEventListener('click', (event) => {
  const target = event.target instanceof Element && event.target.closest('[data-id], [data-kind]');
  if (!(target instanceof HTMLElement) || event.detail > 1) return;
  const [kind, name] = (target.dataset.id ?? target.dataset.kind ?? '').split(' ');
  const isInside = byId('inspector').contains(target);
  const names = name === undefined ? [] : kind === 'drive' && !isInside ? drivesWith(name, event) : [name];
  if (!isInside) origin = target.querySelector('button') ?? target;
  choose(names.length > 0 || name === undefined ? { kind, names } : undefined);
  // The keyboard follows to the inspector, unless it is gathering drives.
  const isGathering = names.length > 1 || (kind === 'drive' && byId('several').ariaPressed === 'true');
  if (isInside || (event.detail === 0 && !isGathering)) byId('inspector-title').focus();
  else origin?.scrollIntoView({ block: 'nearest' });
});

function close() {
  choose(undefined);
  origin?.focus();
}

byId('close').addEventListener('click', close);
document.addEventListener('keydown', ({ key, target }) => {
  if (key === 'Escape' && selection && !(target instanceof HTMLInputElement)) close();
});

byId('several').addEventListener('click', () =>
  setAttributes(byId('several'), { 'aria-pressed': byId('several').ariaPressed !== 'true' }));

ignoreRepeats();
follow({
  wantedPool: (status) => poolToShow(status, selection),
  onLook(look) {
    model = modelOf(look, trouble ? undefined : model);
    trouble = '';
    showHealth(look.status.health, tone(look.status.health));
    set(byId('away'), '');
    addToCharts(model);
    draw();
  },
  onTrouble(newTrouble, detail) {
    const age = model ? ` What you see is how it was at ${timeOfDay(model.time)}.` : '';
    const isNews = newTrouble !== trouble;
    trouble = newTrouble;
    showHealth(trouble, 'bad');
    set(byId('away'), `${capital(trouble)}: ${detail}.${age}`);
    if (isNews) draw();
  },
});
