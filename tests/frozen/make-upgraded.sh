#!/usr/bin/env bash
# Upgrades the vaulted array of format 1, writes to it and packs it. Its maps are then in files of their own,
# and the group that has no power is still wholly in format 1.
#   make-upgraded.sh ARCHIVE
# shellcheck disable=SC2119
set -euo pipefail
archive=$(realpath "$1")
# shellcheck source=tests/frozen/common.bash
source "$(dirname "$0")/common.bash"

copy_luns() { # LUN...
    for lun; do
        dd if="array/mnt/luns/$lun" of="models/$lun" conv=noerror,sync status=none 2>/dev/null
    done
}

tar --no-same-owner -xf "$here/format-1-vaulted.tar.xz"
up
copy_luns system holed thin recorded
grep -v ' large$' sums | (cd models && sha256sum --quiet --check)
grep ' large$' sums >unread

for round in 1 2; do
    lunbox down
    up
    for lun in system holed thin; do
        put "$lun" $((130 + round)) 9
        put "$lun" $((300 * round)) 9
    done
    ctl 'cache flush'
done
compgen -G 'array/segments/*.map' >/dev/null
note_facts
lunbox down
pack "$archive"
