#!/usr/bin/env bash
# A LUN over NBD. To serve it for good: nbdkit -i 127.0.0.1 -p 10809 file mnt/luns/lun0
# shellcheck disable=SC2016 # nbdkit's shell expands $uri
set -euo pipefail

[[ ${1:-} == inside ]] || exec lunbox run -- "$0" inside
cd "$LUNBOX_DIR"
head -c 8M /dev/urandom >data
lunbox lun create nbd size=8M group=rg0

nbdkit -U - file mnt/luns/nbd --run '
    nbdcopy --flush data "$uri" &&
    lunbox drive fail 0_0_5 &&
    nbdcopy "$uri" - | cmp data'
echo intact
