front_ends = []
page = []
if ncurses.found()
  front_ends += files('cli/top.c')
endif
if soup.found()
  front_ends += files('web/server.c')
  page_source = import('gnome').compile_resources(
    'page',
    'web/page.gresource.xml',
    source_dir: 'web',
    c_name: 'page',
  )
  page = static_library('page', page_source, dependencies: soup)
endif

mgmt_library = static_library(
  'mgmt',
  files(
    'command.c',
    'fault.c',
    'kind_array.c',
    'kind_cache.c',
    'kind_clock.c',
    'kind_consistency_group.c',
    'kind_drive.c',
    'kind_enclosure.c',
    'kind_fast_cache.c',
    'kind_group.c',
    'kind_job.c',
    'kind_lun.c',
    'kind_pool.c',
    'kind_power.c',
    'kind_sp.c',
    'kind_spares.c',
    'lines.c',
    'lun_trials.c',
    'metrics.c',
    'mounts.c',
    'outside_path.c',
    'profile.c',
    'render.c',
    'session.c',
    'status.c',
    'table.c',
    'trace.c',
    'tree.c',
    'value.c',
    'words.c',
    'cli/chaos.c',
    'cli/child.c',
    'cli/cli.c',
    'cli/client.c',
    'cli/complete.c',
    'cli/daemon.c',
    'cli/directory.c',
    'cli/doctor.c',
    'cli/down.c',
    'cli/events.c',
    'cli/exploration.c',
    'cli/explore.c',
    'cli/help.c',
    'cli/manual.c',
    'cli/mischief.c',
    'cli/run.c',
    'cli/site.c',
    'cli/status.c',
    'cli/up.c',
    'cli/wait.c',
    'web/gate.c',
  ),
  front_ends,
  c_args: strict_warnings + [
    '-DHAS_TOP=@0@'.format(ncurses.found().to_int()),
    '-DHAS_UI=@0@'.format(soup.found().to_int()),
    '-DSOUP_VERSION_MIN_REQUIRED=SOUP_VERSION_3_0',
  ],
  link_with: page,
  include_directories: root_include,
  implicit_include_directories: false,
  dependencies: [array, json_glib, ncurses, soup],
)
mgmt = declare_dependency(
  link_with: mgmt_library,
  include_directories: root_include,
  dependencies: [array, json_glib],
)
