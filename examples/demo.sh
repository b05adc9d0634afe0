#!/usr/bin/env bash
# Two drives of a RAID 6 group fail, the data stays intact, and the group rebuilds onto spares.
set -euo pipefail

if [[ ${1:-} != inside ]]; then
    echo "Starting a throwaway array: RAID 6 on six drives, two spares, and one LUN."
    lunbox run -- "$0" inside
    echo
    echo "The array is stopped and its images are deleted."
    exit
fi
cd "$LUNBOX_DIR"

say() { printf '\n# %s\n' "$1"; }
show() {
    printf '$ %s\n' "$1"
    eval "$1"
}

show 'lunbox status'

say 'A LUN is a file. Write 64 MiB of random data to it.'
show 'head -c 64M /dev/urandom >data'
show 'dd if=data of=mnt/luns/lun0 bs=1M conv=fsync status=none'

say 'Write the cache back and empty it, so that reads have to go to the drives.'
show 'lunbox cache flush && lunbox cache drop'

say 'Fail two of the six drives.'
show 'echo fail >mnt/ctl/drives/0_0_5/control'
show 'echo fail >mnt/ctl/drives/0_0_8/control'
show 'lunbox status'

say 'What they held is now computed from parity.'
show 'head -c 64M mnt/luns/lun0 | cmp - data && echo intact || exit 1'

say 'Spares are taken after five minutes. Skip the wait, and let the rebuild finish.'
show 'lunbox clock advance 5m'
show 'lunbox wait group rg0 state=optimal'
show 'lunbox group list'

say 'Pull two more, so that half of what is left is the rebuilt spares.'
show 'lunbox drive pull 0_0_4,0_0_6'
show 'lunbox cache drop'
show 'head -c 64M mnt/luns/lun0 | cmp - data && echo intact || exit 1'
