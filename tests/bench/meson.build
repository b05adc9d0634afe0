bench_floor = executable('bench-floor', 'floor.c', c_args: strict_warnings, dependencies: fuse3)
bench_parity = executable(
  'bench-parity',
  'parity.c',
  c_args: strict_warnings,
  dependencies: [array, isal],
)
