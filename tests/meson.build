check = dependency('check', required: get_option('tests'), include_type: 'system')
bats = find_program('bats', required: get_option('tests'))

tests_include = include_directories('.')
suppressions = meson.current_source_dir() / 'support/tsan.supp'
tsan_options = 'halt_on_error=1:die_after_fork=0:suppressions=' + suppressions
library_env = {
  'ASAN_OPTIONS': 'quarantine_size_mb=16:malloc_context_size=4:allocator_release_to_os_interval_ms=-1',
  'UBSAN_OPTIONS': 'halt_on_error=1:print_stacktrace=1',
  'TSAN_OPTIONS': tsan_options,
  'G_SLICE': 'always-malloc',
}

# Only there to end a hang. A case that hangs is ended sooner, by a limit of its own.
hang_seconds = 1800

subdir('bench')
if check.found()
  subdir('unit')
  subdir('stress')
  subdir('fuzz')
endif
if bats.found()
  subdir('scenario')
endif
