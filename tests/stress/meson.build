stress = executable(
  'stress',
  files('../support/log_damage.c', '../support/memory_host.c', '../support/model.c'),
  files('../support/stored_block.c'),
  files('commands.c', 'hardware.c', 'hosts.c', 'luns.c', 'main.c', 'renames.c'),
  files('silent.c', 'tracker.c'),
  include_directories: tests_include,
  dependencies: mgmt,
)

foreach seed : ['1', '2']
  test(
    'stress' + seed,
    stress,
    args: ['--seed', seed, '--crashes', '12'],
    suite: 'stress',
    protocol: 'tap',
    env: library_env,
    priority: 1,
    timeout: hang_seconds,
  )
endforeach

test(
  'stress_can_fail',
  find_program('can-fail.sh'),
  args: stress,
  suite: 'stress',
  protocol: 'tap',
  env: library_env,
  timeout: hang_seconds,
)
