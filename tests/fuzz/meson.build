# With -Dfuzzer=true these are libFuzzer's programs. Otherwise they replay their corpus, as tests.
fuzzing = get_option('fuzzer')
shared_module('no_checksums', 'no_checksums.c', dependencies: isal, build_by_default: false)

foreach name, sources : {
  'language': [],
  'config': [],
  'array': ['no_checksums.c', '../support/memory_host.c', '../support/stored_block.c'],
}
  program = executable(
    'fuzz_' + name,
    ['fuzz_' + name + '.c'] + sources + (fuzzing ? [] : ['replay.c']),
    c_args: '-DFUZZ_BASES="@0@"'.format(meson.current_source_dir() / 'bases'),
    link_args: fuzzing ? '-fsanitize=fuzzer' : [],
    include_directories: tests_include,
    dependencies: mgmt,
  )
  test(
    'corpus_' + name,
    program,
    args: meson.current_source_dir() / 'corpus' / name,
    suite: 'fuzz',
    protocol: 'tap',
    env: library_env,
    timeout: hang_seconds,
  )
endforeach
