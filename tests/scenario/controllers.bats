#!/usr/bin/env bats
# The two controllers, and the paths through them.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"
# shellcheck source=tests/scenario/writers.bash
source "$BATS_TEST_DIRNAME/writers.bash"

KEEP_DIRTY=on

up_with_paths() {
    up_raid 5 3
    A=$MNT/paths/a/lun0 B=$MNT/paths/b/lun0
}

# A read of luns/lun0 must be served by that controller alone.
goes_through() { # CONTROLLER OTHER
    local served idle
    served=$(attribute "sps/$1/requests") idle=$(attribute "sps/$2/requests")
    intact_at 0 4096
    is "sps/$1/requests" $((served + 1))
    is "sps/$2/requests" "$idle"
}

fail_one_then_the_other() { # SEED
    local controllers=(a b a)
    start_writers "$1"
    for controller in "${controllers[@]:$1 % 2:2}"; do
        ctl "sp fail $controller"
        await_writes 10
        ctl "sp boot $controller"
    done
    stop_writers
}

fail_both() { # SEED
    local controllers=(a b)
    start_writers "$1"
    ctl "sp fail ${controllers[$1 % 2]}" "sp fail ${controllers[1 - $1 % 2]}"
    writers_fail "$EIO"
    ctl "sp boot ${controllers[$1 / 2 % 2]}"
    no_write_is_lost
    ctl 'sp boot a' 'sp boot b'
}

@test "a dirty page is in both controllers, and a clean one in one" {
    up_with_paths
    put 0 "$M"
    is sps/a/used "$M"
    is sps/b/used "$M"
    ctl 'cache flush'
    same $(($(attribute sps/a/used) + $(attribute sps/b/used))) "$M"
}

@test "the survivor has the dirty pages and stays write-back, and boot mirrors them again" {
    up_with_paths
    put 0 $((512 * K))
    ctl 'sp fail a'
    is sps/a/state down
    is sps/a/used 0
    is cache/state enabled
    is array/health degraded
    contains "$(alerts)" 'controller a is down'
    put "$M" $((512 * K))
    is cache/dirty "$M"

    ctl 'sp boot a'
    is sps/a/used "$M"
    is array/health ok
    ctl 'sp fail b'
    is cache/dirty "$M"
    intact
}

@test "MCx CLI 1: hits and their ratios, and dirty pages by controller" {
    up_with_paths
    for offset in 0 0 0 "$M"; do
        put "$offset" 4096
    done
    for offset in 0 0 0 $((2 * M)); do
        read_at "$LUN" "$offset" 4096 >/dev/null
    done
    for object in cache luns/lun0; do
        is "$object/write-hits" 2
        is "$object/write-misses" 2
        is "$object/write-hit-ratio" 50
        is "$object/read-hit-ratio" 75
    done
    is sps/a/dirty $((16 * K))
    is sps/b/dirty $((16 * K))
}

@test "what is written through one path is read through the other, cached or not" {
    up_with_paths
    same "$(guarded stat -c %s "$A" "$B" | uniq)" $((8 * M))
    for _ in 1 2; do
        LUN=$A put 1000 "$M"
        LUN=$B reads_back
        LUN=$B put 70001 70001
        LUN=$A reads_back
        LUN=$A zero 5000 9000 --punch-hole
        LUN=$B reads_back
        ctl 'cache flush'
    done
    intact
}

@test "a path gives EIO while its controller is down, and an open file works again after boot" {
    up_with_paths
    put 0 "$M"
    exec {open}<"$A"
    ctl 'sp fail a'
    fails "$EIO" guarded head -c 512 <&"$open"
    fails "$EIO" write_at "$A" 0 <<<refused
    fails "$EIO" guarded sync "$A"
    fails "$EIO" guarded fallocate --punch-hole --length 4096 "$A"
    LUN=$B reads_back
    reads_back
    ctl 'sp boot a'
    guarded dd bs=1M status=none <&"$open" | cmp - model
    fails 'these LUNs are open: lun0' lunbox down
    exec {open}<&-
}

@test "luns/ goes through the owner, follows a trespass and fails over" {
    up_with_paths
    put 0 "$M"
    is luns/lun0/access symmetric
    is luns/lun0/owner a
    goes_through a b
    tell luns/lun0/control trespass
    is luns/lun0/owner b
    goes_through b a
    ctl 'sp fail b'
    goes_through a b
    ctl 'sp boot b'
    crash
    up
    is luns/lun0/owner b
    goes_through b a
}

@test "paths come, grow and go with their LUN" {
    up_with_paths
    ctl 'lun create more size=1M group=rg0' 'lun expand more size=2M' 'lun destroy lun0'
    for controller in a b; do
        same "$(guarded ls "$MNT/paths/$controller")" more
        same "$(guarded stat -c '%s %a' "$MNT/paths/$controller/more")" "$((2 * M)) 600"
    done
}

@test "with both down LUNs give EIO, and booting either loses nothing" {
    up_with_paths
    for controller in a b; do
        put 1000 "$M"
        is_dirty
        ctl 'sp fail a' 'sp fail b'
        is array/health faulted
        is luns/lun0/state offline
        for file in "$LUN" "$A" "$B"; do
            fails "$EIO" read_at "$file" 0 512
        done
        fails "$EIO" put 0 512
        fails "'sp boot'" lunbox cache flush
        ctl "sp boot $controller"
        is groups/rg0/state optimal
        intact
    done
}

@test "down with both controllers down saves dirty pages, and up boots both" {
    up_with_paths
    put 0 "$M"
    ctl 'sp fail a' 'sp fail b'
    lunbox down
    rm "$LUNBOX_DIR/nvram"
    up
    is sps/a/state up
    is sps/b/state up
    intact
}

@test "writers on luns/ see no error and lose nothing as each controller fails and boots" {
    healthy_and_degraded fail_one_then_the_other 11
}

@test "no acknowledged write is lost when both controllers fail" {
    healthy_and_degraded fail_both 21
}

@test "no late write of a failed controller lands on what the other wrote since" {
    up_with_paths
    for seed in 31 32 33; do
        start_writers "$seed" "$A" "$B"
        ctl 'lun trespass lun0' 'sp fail a'
        head -c 4M /dev/urandom >newer
        write_at "$B" 0 <newer
        writer_fails 0 "$EIO"
        write_at model 0 <newer
        ctl 'sp boot a'
        await_writes 10 1
        stop_writer 1
        LUN=$A reads_back
    done
    crash
    up
    intact
}
