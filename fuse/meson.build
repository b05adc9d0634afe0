fuse_sources = files(
  'backlog.c',
  'control_file.c',
  'directory.c',
  'lun_faulty.c',
  'lun_file.c',
  'lun_read.c',
  'main.c',
  'mount.c',
  'nodes.c',
  'operations.c',
  'pollers.c',
  'readers.c',
)
