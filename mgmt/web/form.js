// The fields of a command, made from its parameters in the catalog, and the line that they spell.
import { make, setAttributes } from './dom.js';
import { capital, quoted } from './text.js';

/** @import {Offer, Parameter} from './types.js' */

let listsMade = 0;

/**
 * Those that are left to fill in: not fixed, not the alternative to one that is, and not refused by the server.
 * @type {(offer: Offer) => Parameter[]}
 */
export const openParameters = ({ verb: { parameters }, fixed }) => parameters.filter((parameter, place) => {
  const before = parameters[place - 1];
  const alternative = parameter['or-next'] ? parameters[place + 1] : before?.['or-next'] ? before : parameter;
  return !parameter.refused && !(parameter.key in fixed) && !(alternative.key in fixed);
});

/**
 * The words after `lunbox`. What is still missing stands there as it does in the help.
 * @type {(offer: Offer, form?: HTMLFormElement) => string}
 */
export function commandLine({ kind, verb, fixed }, form) {
  const typed = new FormData(form);
  const values = verb.parameters.map(({ key }) => fixed[key] ?? String(typed.get(key) ?? '').trim());
  const words = verb.parameters.flatMap(({ key, type, required, positional, 'or-next': orNext }, place) => {
    const value = values[place];
    if (!value && !required && (!orNext || values[place + 1])) return [];
    const word = value ? quoted(value) : type === 'CHOICE' ? key.toUpperCase() : type.split('|')[0];
    return positional ? word : `${key}=${word}`;
  });
  return [kind, verb.name, ...words].join(' ');
}

/**
 * Of two alternatives, the first is required while the second is empty.
 * @type {(offer: Offer, form: HTMLFormElement) => void}
 */
export function requireAlternatives({ verb: { parameters } }, form) {
  const typed = new FormData(form);
  parameters.forEach(({ key, 'or-next': orNext }, place) => {
    const control = orNext && form.querySelector(`[name="${key}"]`);
    if (control) control.toggleAttribute('required', !typed.get(parameters[place + 1].key));
  });
}

/** @type {(values: string[]) => HTMLOptionElement[]} */
const optionsOf = (values) => values.map((value) => new Option(value, value));

/** @type {(parameter: Parameter, suggestions: string[]) => HTMLElement[]} */
function controlOf({ key, type, choices, required }, suggestions) {
  const control = type === 'CHOICE' ? make('select', '', ...optionsOf(['', ...choices]))
    : Object.assign(make('input'), { placeholder: type, autocomplete: 'off', spellcheck: false });
  Object.assign(control, { name: key, required });
  if (suggestions.length === 0) return [control];
  const datalist = Object.assign(make('datalist', '', ...optionsOf(suggestions)), { id: `list-${listsMade++}` });
  setAttributes(control, { list: datalist.id });
  return [control, datalist];
}

/** @type {(offer: Offer) => HTMLElement[]} */
export const fieldsOf = (offer) => openParameters(offer).map((parameter, place, all) => {
  const isAlternative = Boolean(all[place - 1]?.['or-next']);
  const isNeeded = parameter.required || parameter['or-next'] || isAlternative;
  return make('label', isNeeded ? 'needed-field' : '',
    make('span', '', isAlternative ? `or ${parameter.key}` : parameter.key),
    ...controlOf(parameter, offer.suggest(parameter)),
    make('small', '', capital(parameter.help)));
});
