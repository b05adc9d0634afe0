// The types of what status.json holds, as far as the page uses it. docs/reference.md says what each means.

/**
 * @typedef {{slot: string, state: string, type: string, size: number, serial: string, group: string,
 *   progress: number, errors: number, faults: string[], reason: string}} Drive
 * @typedef {{name: string, state: string, level: string, size: number, progress: number, drives: string[]}} Group
 * @typedef {'reads'|'writes'|'read-bytes'|'written-bytes'|'read-time'|'write-time'} Counter
 * @typedef {{name: string, state: string, size: number} & Record<Counter, number>} Lun
 * @typedef {{name: string, state: string, size: number, used: number, slice: number}} Pool
 * @typedef {{tier: string, temperatures: (number|null)[]}} Slices
 * @typedef {{id: number, kind: string, target: string, state: string, progress: number, left: number|null}} Job
 * @typedef {{time: string, severity: string, kind: string, name: string, message: string}} LogEvent
 * @typedef {{health: string, alerts: string[], clock: {now: number, state: string}, power: {state: string},
 *   drives: Drive[], groups: Group[], luns: Lun[], pools: Pool[], jobs: Job[], sps: {name: string, state: string}[],
 *   enclosures: {enclosure: string, state: string}[], cache: Record<'dirty'|'read-hits'|'read-misses', number>,
 *   'fast-cache': {state: string, dirty: number, hits: number, misses: number}}} Status
 */

export {};
