#!/usr/bin/env bash
# Finds the missing fsync of a tiny store, replays the state that shows it, and tries the cure.
# shellcheck disable=SC2016 # the command's own shell expands its variables
set -euo pipefail

[[ ${1:-} == inside ]] || exec lunbox run -- "$0" inside
PATH=$(cd "$(dirname "$0")" && pwd):$PATH
cd "$LUNBOX_DIR"

record() { # LUN careful|careless
    lunbox lun create "$1" size=1M group=rg0
    lunbox lun record "$1" on
    for count in 1 2 3; do
        log-store append "mnt/luns/$1" "$2"
        lunbox lun mark "$1" "$count"
    done
    lunbox lun record "$1" off
}

check=(sh -c 'log-store check "$LUNBOX_LUN" "$LUNBOX_MARK"')

record faulty careless
lunbox explore faulty -- "${check[@]}" | tee found && exit 1

echo "Replaying the first failure:"
sh -c "$(sed -n 's/^ *replay *//p' found | head -1)" && exit 1

echo "With the fsync:"
record cured careful
lunbox explore cured -- "${check[@]}"
echo "as expected"
