check = dependency('check', required: get_option('tests'), include_type: 'system')
bats = find_program('bats', required: get_option('tests'))

tests_include = include_directories('.')
if check.found()
  subdir('unit')
endif
if bats.found()
  subdir('scenario')
endif
