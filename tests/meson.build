check = dependency('check', required: get_option('tests'), include_type: 'system')
bats = find_program('bats', required: get_option('tests'))

tests_include = include_directories('.')
suppressions = meson.current_source_dir() / 'support/tsan.supp'
tsan_options = 'halt_on_error=1:die_after_fork=0:suppressions=' + suppressions

subdir('bench')
if check.found()
  subdir('unit')
endif
if bats.found()
  subdir('scenario')
endif
