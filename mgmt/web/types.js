// The types that the modules share. Only tsc reads this file.

/**
 * What catalog.c makes of the table of commands. A kind of which there is only one has no `key`.
 * @typedef {{key: string, type: string, choices: string[], help: string, subject: boolean, required: boolean,
 *   positional: boolean, 'or-next': boolean, refused: boolean}} Parameter
 * @typedef {{name: string, help: string, parameters: Parameter[]}} Verb
 * @typedef {{name: string, type: string, help: string, listed: boolean}} Attribute
 * @typedef {{name: string, directory: string, help: string, key: string, verbs: Verb[], attributes: Attribute[]}} Kind
 */

/**
 * What status.json holds, as far as the page names it. docs/reference.md says what each attribute means.
 * @typedef {Record<string, unknown>} Attributes
 * @typedef {{severity: string, alert: string, kind: string, name: string|null, message: string}} Problem
 * @typedef {{slot: string, state: string, type: string, size: number, serial: string, group: string, slow: string,
 *   progress: number, faults: string[], reason: string,
 *   latencies: {op: string, 'up-to'?: number|null, requests: number}[]}} Drive
 * @typedef {{name: string, state: string, level: number, size: number, free: number, drives: string[], pool: string,
 *   progress: number, hold: number|null}} Group
 * @typedef {{name: string, state: string, type: string, size: number, group: string, pool: string, owner: string,
 *   origin: string, device: string, mounted: string, parts: string[], cached: string[], faults: string[],
 *   'fault-details': {kind: string, path?: string}[], volatile: string, record: string, 'fast-cache': string}} Lun
 * @typedef {{name: string, state: string, faults: string[], record: string, open: number}} FileSystem
 * @typedef {{tier: string, raid: string, size: number, used: number}} Tier
 * @typedef {{name: string, state: string, size: number, used: number, reserved: number, free: number, slice: number,
 *   groups: string[], relocation: string, 'tier-details': Tier[]}} Pool
 * @typedef {{name: string, state: string, side: string, pair: number, used: number, 'shared-memory': string}} Sp
 * @typedef {{enclosure: string, state: string, 'zones-off': string}} Enclosure
 * @typedef {{id: number, kind: string, target: string, state: string, progress: number, left: number|null,
 *   reason: string}} Job
 * @typedef {{state: string, faults: string[]}} Power
 * @typedef {{state: string, size: number, dirty: number}} Cache
 * @typedef {Cache & {drives: string[]}} FastCache
 * @typedef {{state: string, now: number}} Clock
 * @typedef {Attributes & {health: string, problems: Problem[], started: number, shelf: number, power: Power,
 *   clock: Clock, cache: Cache, 'fast-cache': FastCache, sps: Sp[], luns: Lun[], pools: Pool[]}} Status
 * @typedef {{time: string, severity: string, kind: string, name: string|null, message: string}} LogEvent
 * @typedef {{tier: string, 'per-cell': number, temperatures: (number|null)[]}} Slices
 * @typedef {{drive: Drive, shelf: Drive, group: Group, lun: Lun, fs: FileSystem, pool: Pool, sp: Sp, job: Job,
 *   enclosure: Enclosure, power: Power, cache: Cache, 'fast-cache': FastCache,
 *   'fast-vp': {planned: number}, spares: {delay: number},
 *   clock: Clock, 'consistency-group': {luns: string[]}}} DataOf
 */

/**
 * One look at the array. `at` is the steady clock's milliseconds, and `time` the wall's. `slices` are of one pool.
 * @typedef {{catalog: Kind[], status: Status, events: LogEvent[], directory: string, shelf: Drive[], at: number,
 *   time: number, slices?: {pool: string, tiers: Slices[]}}} Look
 */

/**
 * One object of the array. `rank` is 0 if nothing is wrong with it, and `rate` is a counter's growth a second.
 * @template [T=Attributes]
 * @typedef {{id: string, kind: Kind, name: string, data: T & Attributes, state: string, rank: number,
 *   problems: Problem[], faults: string[], rate: (counter: string) => number, needs: Item[], users: Item[]}} Item
 */

/**
 * @typedef {Look & {kinds: Map<string, Kind>, items: Map<string, Item>, lists: Map<string, Item[]>,
 *   hasRates: boolean}} Model
 * @typedef {{kind: string, names: string[]}} Selection  With no names, it is of the kind as a whole.
 * @typedef {'chosen'|'needed'|'dependent'} Mark
 * @typedef {{model: Model, selection?: Selection, marks: Map<string, Mark>, trouble: string}} View
 *   `trouble` says why the model is out of date, if it is.
 */

/**
 * A value as it is shown. It sorts by `order`, leads to the item `id`, and has a bar if it has a `share` of 1.
 * @typedef {{text: string, order?: number, tone?: string, id?: string, share?: number, note?: string,
 *   noteTone?: string}} Cell
 */

/**
 * An element, and the function that brings it up to date.
 * @template T
 * @typedef {{element: HTMLElement, show: (value: T) => void}} Part
 */

/**
 * A command, with the parameters that the selection has `fixed`. `obstacle` is why it cannot work now, and `cost` is
 * what it would lose. One that is `quick` needs no form.
 * @typedef {{kind: string, verb: Verb, label: string, fixed: Record<string, string>, obstacle: string, cost: string,
 *   quick: boolean, opens?: boolean, suggest: (parameter: Parameter) => string[]}} Offer
 */

export {};
