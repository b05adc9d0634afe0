project(
  'lunbox',
  'c',
  version: '0.2.0',
  meson_version: '>= 0.61',
  default_options: ['c_std=gnu11', 'warning_level=2', 'buildtype=debugoptimized'],
)

cc = meson.get_compiler('c')
add_project_arguments(
  '-D_GNU_SOURCE',
  '-D_FILE_OFFSET_BITS=64',
  '-DGLIB_VERSION_MIN_REQUIRED=GLIB_VERSION_2_68',
  '-DGLIB_VERSION_MAX_ALLOWED=GLIB_VERSION_2_68',
  '-DLUNBOX_VERSION="@0@"'.format(meson.project_version()),
  language: 'c',
)
if get_option('tests').enabled()
  add_project_arguments('-DCHECK_LOCK_ORDER', language: 'c')
endif
strict_warnings = cc.get_supported_arguments(
  '-Wconversion',
  '-Wformat=2',
  '-Wmissing-prototypes',
  '-Wshadow',
  '-Wstrict-prototypes',
  '-Wundef',
  '-Wvla',
  '-Wwrite-strings',
)

glib = dependency('glib-2.0', version: '>= 2.68', include_type: 'system')
json_glib = dependency('json-glib-1.0', version: '>= 1.6', include_type: 'system')
fuse3 = dependency('fuse3', version: '>= 3.10', include_type: 'system')
liburing = dependency('liburing', include_type: 'system')
isal = dependency('libisal', include_type: 'system')
zstd = dependency('libzstd', include_type: 'system')
blkid = dependency('blkid', include_type: 'system')
libdw = dependency('libdw', include_type: 'system')
seccomp = dependency('libseccomp', version: '>= 2.5', include_type: 'system')
ncurses = dependency('ncursesw', required: get_option('top'), include_type: 'system')
libevent = dependency('libevent', version: '>= 2.1.8', required: get_option('ui'), include_type: 'system')
threads = dependency('threads')
maths = cc.find_library('m')

root_include = include_directories('.')
subdir('src')
subdir('mgmt')
subdir('fuse')

# The scenarios start the program thousands of times, and these take a third off each start.
quick_start = []
if get_option('b_sanitize') == 'address,undefined' and cc.get_id() == 'gcc'
  quick_start = ['-no-pie', '-static-libasan', '-static-libubsan']
endif

lunbox = executable(
  'lunbox',
  fuse_sources,
  c_args: strict_warnings,
  link_args: quick_start,
  dependencies: [mgmt, fuse3],
  install: true,
)

subdir('packaging')
subdir('tests')
