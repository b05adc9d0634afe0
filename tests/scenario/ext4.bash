# A filesystem on a LUN that loses four drives. The caller defines mount_lun, unmount_lun and
# format_lun; the filesystem appears at fs/.
# shellcheck shell=bash

make_tree() {
    local size
    mkdir -p tree/{a,b/c}
    for size in 0 1 511 4096 70001 1000000; do
        head -c "$size" /dev/urandom >"tree/a/$size"
        head -c "$size" /dev/urandom >"tree/b/c/$size"
    done
    (cd tree && find . -type f -exec sha256sum {} +) >sums
}

# Copies the tree again and again, counting the rounds, until the file `stop` appears.
start_load() {
    echo 0 >rounds
    # shellcheck disable=SC2016
    in_background timeout 200 bash -ec 'until [[ -e stop ]]; do
        rm -rf fs/load
        cp -r tree fs/load
        sync fs/load/a/*
        echo $((++round)) >rounds.new
        mv rounds.new rounds
    done'
    LOAD=$!
    defer stop_load
}

stop_load() {
    touch stop
    wait "$LOAD" 2>/dev/null
}

rounds_exceed() {
    (($(<rounds) > $1))
}

await_load() {
    eventually rounds_exceed "$(<rounds)"
}

check_filesystem() {
    empty_cache
    guarded e2fsck -fn "$LUN"
    mount_lun
    guarded env -C fs/tree sha256sum --quiet --check "$WORK/sums"
    guarded env -C fs/load sha256sum --quiet --check "$WORK/sums"
    unmount_lun
}

ext4_survives_four_lost_drives() {
    up_with 'drive add 0_0_4..0_0_11 size=256M' 'group create rg0 level=6 drives=0_0_4..0_0_9' \
        'lun create lun0 size=128M group=rg0'
    make_tree
    format_lun
    mount_lun
    guarded cp -r tree fs/tree

    start_load
    await_load
    empty_cache
    echo fail >"$CTL/drives/0_0_5/control"
    echo fail >"$CTL/drives/0_0_8/control"
    is groups/rg0/state degraded
    await_load
    empty_cache
    lunbox clock advance 5m
    await_optimal
    is groups/rg0/drives '0_0_4 0_0_10 0_0_6 0_0_7 0_0_11 0_0_9'
    ctl 'drive pull 0_0_4,0_0_7'
    await_load
    stop_load
    unmount_lun

    check_filesystem
    restart
    is groups/rg0/state degraded
    check_filesystem
}
