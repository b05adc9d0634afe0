support = static_library(
  'support',
  files(
    '../support/farm.c',
    '../support/memory_host.c',
    '../support/rig.c',
    '../support/stored_block.c',
    '../support/suite.c',
    '../support/sweep.c',
  ),
  include_directories: tests_include,
  dependencies: [array, check],
)

# The slow ones start first.
foreach name : [
  'crash',
  'model',
  'pool_crash',
  'pool_model',
  'pools',
  'flash',
  'scratch',
  'placement',
  'cache_durability',
  'unsynced_log',
  'full_stripes',
  'cache_policy',
  'controllers',
  'metadata',
  'large_config',
  'copies',
  'faults',
  'members',
  'long_rebuilds',
  'host_faults',
  'writeback',
  'sectors',
  'journal',
  'base',
  'workers',
  'evenodd',
  'language',
  'policy',
  'timing',
  'format',
]
  program = executable(
    'test_' + name,
    'test_' + name + '.c',
    link_with: support,
    include_directories: tests_include,
    dependencies: [mgmt, check],
  )
  test(
    name,
    program,
    suite: 'unit',
    protocol: 'tap',
    env: library_env,
    priority: 1,
    timeout: 600,
  )
endforeach
