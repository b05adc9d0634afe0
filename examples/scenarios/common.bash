# shellcheck shell=bash
# Runs the script that sources it inside a throwaway array, whose LUN holds the file `data`. The
# array is RAID 5 3+1 in enclosure 1_0, unless the script has set `level` and `members`.
set -euo pipefail

[[ ${1:-} == inside ]] || exec lunbox run --profile empty -- "$0" inside
cd "$LUNBOX_DIR"

lunbox clock pause
lunbox drive add 1_0_0..1_0_7 size=1G
lunbox group create rg0 "level=${level:-5}" "drives=${members:-1_0_0..1_0_3}"
lunbox lun create lun0 size=24M group=rg0

write_mib() { # FIRST COUNT
    head -c "$2M" /dev/urandom | dd of=data bs=1M seek="$1" conv=notrunc iflag=fullblock status=none
    dd if=data of=mnt/luns/lun0 bs=1M skip="$1" seek="$1" count="$2" status=none
}

show() { # ATTRIBUTE...
    local attribute
    for attribute; do
        echo "  $attribute: $(<"mnt/ctl/$attribute")"
    done
}

check_data() {
    lunbox cache flush
    lunbox cache drop
    dd if=mnt/luns/lun0 bs=1M status=none | cmp - data
    echo intact
}

write_mib 0 24
lunbox cache flush
