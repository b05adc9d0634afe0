// A command's button, beside its shell command, with its form, its reply and whatever is in its way.
// A button keeps its meaning whatever the array does, so that a second click can never undo the first.
import { messageOf, refresh, send } from './client.js';
import { button, byId, make, set, setAttributes } from './dom.js';
import { commandLine, fieldsOf, openParameters, requireAlternatives } from './form.js';

/** @import {Offer, Part} from './types.js' */

const MOST_HISTORY = 200;

/** Only the newest reply stays by its button. The history has them all. @type {HTMLElement|undefined} */
let lastReply;

/** @type {(line: string, reply: HTMLElement) => Promise<boolean>} */
async function run(line, reply) {
  const history = byId('history');
  const record = make('pre');
  history.prepend(make('li', '', make('code', '', `$ lunbox ${line}`), record));
  history.children[MOST_HISTORY]?.remove();
  byId('history-section').hidden = false;
  if (lastReply) set(lastReply, '');
  lastReply = undefined;
  set(reply, 'Running…', 'reply plain');
  const [text, tone] = await send(line).then((answer) => [answer, 'good'], (error) => [messageOf(error), 'bad']);
  set(record, text, tone);
  set(reply, text || 'Done.', `reply ${tone}`);
  reply.scrollIntoView({ block: 'nearest' });
  lastReply = reply;
  return tone === 'good';
}

/** @type {(offer: Offer, onCancel: () => void) => Part<Offer> & {element: HTMLFormElement}} */
function formPart(first, onCancel) {
  const [cost, submit] = [make('p', 'cost'), make('button')];
  const element = make('form', '', make('p', 'quiet', first.verb.help), cost, ...fieldsOf(first),
    make('div', 'buttons', button('cancel', 'Cancel', onCancel), submit));
  submit.type = 'submit';
  element.addEventListener('keydown', (event) => {
    if (event.key !== 'Escape') return;
    event.stopPropagation();
    onCancel();
  });
  return {
    element,
    show(offer) {
      requireAlternatives(offer, element);
      set(cost, offer.cost);
      set(submit, offer.cost ? `${offer.label} anyway` : 'Run', offer.cost ? 'danger' : 'primary');
      setAttributes(submit, { 'aria-disabled': Boolean(offer.obstacle) });
    },
  };
}

/** @type {(offer: Offer) => Part<Offer>} */
export function actionPart(offer) {
  /** @type {ReturnType<typeof formPart>|undefined} */
  let form;
  let isRunning = false;
  const main = button('main', '', () => offer.quick && !form ? submit() : toggle());
  const options = button('options', 'Options', toggle);
  const [code, obstacle, reply] = [make('code'), make('small', 'obstacle'), make('output', 'reply')];
  const element = make('div', 'action', main, make('div', '', code, options, obstacle), reply);
  element.dataset.command = `${offer.kind} ${offer.verb.name}`;

  function toggle() {
    if (form) {
      if (form.element.contains(document.activeElement)) main.focus();
      form.element.remove();
      form = undefined;
    } else if (!offer.obstacle) {
      form = formPart(offer, toggle);
      form.element.addEventListener('input', () => show(offer));
      form.element.addEventListener('submit', (event) => {
        event.preventDefault();
        submit();
      });
      reply.before(form.element);
      // Where there is a cost, one more Enter must not pay it.
      const first = offer.cost ? null : form.element.querySelector('input, select, [type="submit"]');
      /** @type {HTMLElement} */ (first ?? form.element.querySelector('.cancel')).focus();
    }
    show(offer);
    form?.element.scrollIntoView({ block: 'nearest' });
  }

  // It stays busy until the page shows what the command has done. One that was refused can be put right at once.
  async function submit() {
    if (isRunning || offer.obstacle) return;
    isRunning = true;
    show(offer);
    const succeeded = await run(commandLine(offer, form?.element), reply);
    if (succeeded && form) toggle();
    const refreshed = refresh();
    if (succeeded) await refreshed;
    isRunning = false;
    show(offer);
  }

  /** @param {Offer} newOffer */
  function show(newOffer) {
    offer = newOffer;
    const line = `lunbox ${commandLine(offer, form?.element)}`;
    set(main, offer.quick ? offer.label : `${offer.label}…`);
    set(code, line);
    set(obstacle, offer.obstacle);
    setAttributes(main, {
      'title': offer.verb.help,
      'aria-label': `${offer.label}: ${line}`,
      'aria-description': offer.obstacle || undefined,
      'aria-disabled': Boolean(offer.obstacle) || isRunning,
      'aria-expanded': offer.quick ? undefined : Boolean(form),
    });
    options.hidden = !offer.quick || Boolean(offer.obstacle) || openParameters(offer).length === 0;
    form?.show(offer);
  }

  if (offer.opens) queueMicrotask(toggle);
  return { element, show };
}
