datadir = get_option('datadir')
install_data('lunbox.bash', rename: 'lunbox', install_dir: datadir / 'bash-completion/completions')
install_data('_lunbox', install_dir: datadir / 'zsh' / get_option('zsh_directory'))
install_data('prometheus/lunbox.rules.yml', install_dir: datadir / 'lunbox/prometheus')

install_data('../README.md', '../CHANGELOG.md', '../CONTRIBUTING.md', install_dir: datadir / 'doc/lunbox')
install_subdir('../docs', install_dir: datadir / 'doc/lunbox')
install_subdir('../examples', install_dir: datadir / 'doc/lunbox')

# The program writes its own man pages.
foreach section : meson.can_run_host_binaries() ? ['1', '7'] : []
  custom_target(
    output: 'lunbox.' + section,
    command: [lunbox, 'help', 'lunbox.' + section],
    capture: true,
    install: true,
    install_dir: get_option('mandir') / ('man' + section),
  )
endforeach
