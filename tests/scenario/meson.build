probe = executable('probe', 'probe.c', c_args: strict_warnings, dependencies: array)
file_call = executable('file-call', 'file_call.c', c_args: strict_warnings)
fs_compare = executable('fs-compare', 'fs_compare.c', 'fs_calls.c', c_args: strict_warnings, dependencies: glib)
mapper = executable('mapper', 'mapper.c', c_args: strict_warnings)
forbid = executable('forbid', 'forbid.c', c_args: strict_warnings, dependencies: seccomp)
stores = []
foreach name, link_args : {'store': [], 'store-static': ['-static']}
  stores += executable(
    name,
    'store.c',
    c_args: strict_warnings + ['-g'],
    link_args: link_args,
    dependencies: threads,
    override_options: 'b_sanitize=none',
  )
endforeach
hasty_clock = shared_module(
  'hasty-clock',
  'hasty_clock.c',
  c_args: strict_warnings,
  dependencies: glib,
  override_options: 'b_sanitize=none',
)

lmdb = dependency('lmdb', required: false, include_type: 'system')
lmdb_client = []
if lmdb.found()
  lmdb_client = executable(
    'lmdb-client',
    'programs/lmdb_client.c',
    c_args: strict_warnings,
    dependencies: lmdb,
    override_options: 'b_sanitize=none',
  )
endif

scenario_env = environment()
scenario_env.set('HASTY_CLOCK', hasty_clock.full_path())
scenario_env.prepend('PATH', meson.project_build_root(), meson.current_build_dir())
scenario_env.prepend('PATH', meson.project_build_root() / 'tests/bench')
scenario_env.set('TSAN_OPTIONS', tsan_options)

topics = [
  'alerts',
  'attach',
  'bad_input',
  'bench',
  'cache',
  'chaos',
  'cli',
  'control',
  'controllers',
  'copies',
  'crashtest',
  'crashtest_html',
  'crashtest_options',
  'crashtest_root',
  'cut_writes',
  'damaged_log',
  'destroy',
  'docs',
  'doctor',
  'drives',
  'enclosures',
  'examples',
  'explore',
  'export',
  'failure',
  'fast_cache',
  'fast_vp',
  'faults',
  'filesystem',
  'frozen',
  'frozen_root',
  'fs',
  'fs_crash',
  'fs_explore',
  'fs_faults',
  'fs_host',
  'host',
  'housekeeping',
  'images',
  'integrity',
  'interface',
  'kill',
  'lun_faults',
  'lun_file',
  'many_controllers',
  'metrics',
  'mount',
  'page',
  'paths',
  'pool_full_disk',
  'pool_luns',
  'power',
  'programs',
  'real_programs',
  'rebuild',
  'recipes',
  'renames',
  'rootless',
  'service',
  'spare_pools',
  'spares',
  'stale_data',
  'statistics',
  'terminal',
  'truncation',
  'upgrade',
  'volatile',
]

rootless = ['crashtest', 'crashtest_options', 'frozen', 'real_programs', 'rootless']
rootless += ['fs', 'fs_crash', 'fs_explore', 'fs_faults']

foreach topic : topics
  test(
    topic,
    find_program(topic in rootless ? 'as-plain-user.sh' : 'in-own-mounts.sh'),
    args: files(topic + '.bats'),
    depends: [lunbox, bench_floor, bench_parity, file_call, forbid, fs_compare, hasty_clock, lmdb_client, mapper, probe, stores],
    env: scenario_env,
    protocol: 'tap',
    suite: 'scenario',
    timeout: hang_seconds,
  )
endforeach
