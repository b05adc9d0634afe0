#!/usr/bin/env bats
# The write-back cache, its settings and its log in nvram.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"
# shellcheck source=tests/scenario/writers.bash
source "$BATS_TEST_DIRNAME/writers.bash"

KEEP_DIRTY=on

# Beside lun0, LUN `other` in a group of its own.
up_with_two_groups() {
    up_raid 5 3
    ctl 'drive add 1_0_0,1_0_1 size=128M' \
        'group create rg1 level=1 drives=1_0_0,1_0_1' 'lun create other size=8M group=rg1'
    OTHER=$MNT/luns/other
}

# The drives have what `before` does, and 1M more is dirty.
dirty_over_clean() {
    put 0 $((2 * M))
    ctl 'cache flush'
    cp model before
    put 4096 "$M" "$@"
    is_dirty
}

fault_group_under_dirty_pages() {
    up_with_two_groups
    dirty_over_clean
    ctl 'drive pull 0_0_4,0_0_5'
    is groups/rg0/state faulted
}

return_group() {
    ctl 'drive insert 0_0_4,0_0_5'
    await_optimal
    await lun lun0 state=online
}

kill_writers_daemon() { # SEED
    start_writers "$1"
    crash_under_writers
    up
}

delete_nvram() {
    rm "$LUNBOX_DIR/nvram"
}

truncate_nvram() {
    truncate -s $((2 * M)) "$LUNBOX_DIR/nvram"
}

damage_nvram_headers() {
    local size
    size=$(stat -c %s "$LUNBOX_DIR/nvram")
    head -c 1024 /dev/urandom | write_at "$LUNBOX_DIR/nvram" 0
    head -c 1024 /dev/urandom | write_at "$LUNBOX_DIR/nvram" $((size - 4096))
}

put_text() { # OFFSET TEXT [DD-OPERAND...]
    printf '%s' "$2" | write_at "$LUN" "$1" "${@:3}"
    printf '%s' "$2" | write_at model "$1"
}

is_offline_until_loss_is_accepted() {
    is luns/lun0/state offline
    contains "$(attribute luns/lun0/reason)" nvram
    contains "$(alerts)" accept-loss
    is array/health faulted
    fails "$EIO" read_at "$LUN" 0 512
    fails "$EIO" read_at "$MNT/paths/b/lun0" $((7 * M)) 512
    fails "$EIO" put 0 512
    restart
    is luns/lun0/state offline

    ctl 'lun accept-loss lun0'
    is luns/lun0/state online
    is array/health ok
    cp before model
    intact
}

# Only the LUN that was dirty suffers.
loses_dirty_pages_to() { # COMMAND
    up_with_two_groups
    head -c 1M /dev/urandom >kept
    write_at "$OTHER" 0 <kept
    dirty_over_clean
    put $((3 * M)) 14 conv=fsync
    put $((4 * M)) 4096
    crash
    "$1"
    up
    read_at "$OTHER" 0 "$M" | cmp - kept
    is_offline_until_loss_is_accepted
}

@test "a write is dirty until it is flushed, and stays cached until it is dropped" {
    up_raid 5 3
    is cache/state enabled
    is cache/size $((256 * M))
    put 0 "$M"
    put $((2 * M)) 512
    for object in cache groups/rg0 luns/lun0; do
        is "$object/dirty" $((M + 8 * K))
    done
    is groups/rg0/cleaned 0
    is array/idle off
    fails 'idle' lunbox wait idle timeout=50ms
    ctl 'cache drop' 'clock advance 2h'
    is cache/dirty $((M + 8 * K))

    ctl 'cache flush'
    is cache/dirty 0
    between "$(attribute groups/rg0/cleaned)" "$M" $((2 * M))
    intact_at 8192 4096
    is luns/lun0/read-hits 1
    is luns/lun0/read-misses 0
    ctl 'cache drop'
    intact_at 8192 4096
    is luns/lun0/read-misses 1
    intact_at 8192 4096
    is cache/read-hits 2
    is cache/read-misses 1
}

@test "pages are cleaned by themselves at max-age, and wait idle waits for that" {
    up_raid 5 3
    put 0 "$M"
    tell cache/max-age 100ms
    lunbox wait idle
    is cache/dirty 0
    ctl 'cache drop'
    reads_back
}

@test "small sequential reads are prefetched" {
    up_raid 5 3
    fill
    empty_cache
    guarded dd if="$LUN" bs=16k status=none | cmp - model
    between "$(attribute luns/lun0/prefetch-hits)" 32 "$(attribute luns/lun0/prefetched)"
    between "$(attribute luns/lun0/read-hits)" 256 512
}

@test "no acknowledged write is lost to kill -9" {
    healthy_and_degraded kill_writers_daemon 1
}

@test "after down, nvram can be deleted" {
    up_raid 5 3
    fill
    is_dirty
    lunbox down
    delete_nvram
    up
    is array/health ok
    is cache/dirty 0
    intact
}

@test "losing nvram while nothing is dirty changes nothing" {
    up_raid 5 3
    for spoil in delete_nvram truncate_nvram damage_nvram_headers; do
        put 1000 "$M"
        ctl 'cache flush'
        crash
        "$spoil"
        up
        is array/health ok
        is cache/state enabled
        reads_back
    done
}

@test "a missing nvram takes the dirty LUN offline until accept-loss" {
    loses_dirty_pages_to delete_nvram
}

@test "a truncated nvram takes the dirty LUN offline until accept-loss" {
    loses_dirty_pages_to truncate_nvram
}

@test "an nvram with no sound header takes the dirty LUN offline until accept-loss" {
    loses_dirty_pages_to damage_nvram_headers
}

@test "an old copy of nvram is not replayed" {
    up_raid 5 3
    ctl 'cache set size=64M'
    put 0 "$M" conv=fsync
    cp "$LUNBOX_DIR/nvram" old
    dirty_over_clean conv=fsync
    crash
    cp old "$LUNBOX_DIR/nvram"
    up
    is_offline_until_loss_is_accepted
}

# A record says where it is, and how far the log was synced when it was made.
is_synced_past() { # TEXT-OF-ONE-SECTOR
    local found position synced
    found=$(head -c 8M "$LUNBOX_DIR/nvram" | grep -aboF "$1")
    read -r position synced < <(od -An -t u8 -j $((${found%%:*} + 512 + 16 + 24)) -N 16 "$LUNBOX_DIR/nvram")
    ((synced == position))
}

@test "O_SYNC and O_DSYNC writes sync the log, and stay dirty" {
    up_raid 5 3
    for flag in sync dsync nofollow; do
        put_text 0 "written with $flag" "oflag=$flag"
        is luns/lun0/dirty $((8 * K))
        put 4096 4096
        if is_synced_past "written with $flag"; then contains "$flag" sync; else lacks "$flag" sync; fi
    done
}

@test "write=off cleans every page and then writes through, also after a restart" {
    up_raid 5 3
    put 0 "$M"
    tell cache/write off
    is cache/dirty 0
    is cache/state disabled
    contains "$(attribute cache/reason)" write=off
    is array/health ok
    restart
    put 777 $((2 * M))
    is cache/dirty 0
    crash
    delete_nvram
    up
    intact

    ctl 'cache set write=on'
    is cache/state enabled
    put 0 512
    is_dirty
}

@test "the cache is resized, disabled, flushed and dropped under load" {
    up_for_writers 6 4
    start_writers 1
    for command in 'set size=64M' drop 'set size=16M' flush 'set write=off' 'set size=17M' \
        'set write=on' 'set size=32M'; do
        ctl "cache $command"
        await_writes 30
    done
    crash_under_writers
    up
    is cache/size $((32 * M))
    no_write_is_lost
    intact
    verifies_clean
}

@test "a write larger than the cache goes through it" {
    up_for_writers 5 3
    ctl 'lun expand lun0 size=24M'
    truncate -s 24M model
    put 0 $((24 * M)) bs=24M
    between "$(attribute cache/dirty)" 0 $((8 * M))
    crash
    up
    intact
}

@test "a bad size is refused, and the old one stays with its dirty pages" {
    up_raid 5 3
    put 0 "$M"
    for size in 0 15M 16385k; do
        fails 'whole number of MiB, from 16M' lunbox cache set "size=$size" write=off
    done
    fails 'the vault cannot hold' lunbox cache set size=65G
    fails 'out of range' tell cache/size 1T
    memory=$(awk '/^MemTotal/ { print int($2 / 1024) + 1 }' /proc/meminfo)
    fails 'cannot hold a cache' lunbox cache set "size=${memory}M"
    is cache/size $((256 * M))
    is cache/state enabled
    is cache/dirty "$M"
    intact
}

@test "flush, write=off and a resize name the LUN that cannot be cleaned, and clean the rest" {
    fault_group_under_dirty_pages
    write_at "$OTHER" 0 <before
    for command in flush 'set write=off' 'set size=32M'; do
        # shellcheck disable=SC2086
        fails 'cannot be cleaned: lun0;' lunbox cache $command
    done
    is luns/other/dirty 0
    is cache/size $((256 * M))
    is cache/state enabled
    ctl 'cache drop'
    read_at "$OTHER" 0 $((8 * M)) | cmp - before
    return_group
    intact
}

@test "dirty pages of a faulted group are kept with an alert, across restarts, until it returns" {
    fault_group_under_dirty_pages
    dirty=$(attribute luns/lun0/dirty)
    contains "$(alerts)" 'LUN lun0 has dirty pages that are kept'
    fails "$EIO" put 0 512
    crash
    up
    is luns/lun0/dirty "$dirty"
    lunbox down
    delete_nvram
    up
    is luns/lun0/dirty "$dirty"
    contains "$(alerts)" 'LUN lun0 has dirty pages that are kept'

    return_group
    intact
    is array/health ok
    verifies_clean
}

@test "accept-loss gives up the dirty pages of a faulted group for good" {
    fault_group_under_dirty_pages
    restart
    ctl 'lun accept-loss lun0' 'cache flush'
    is cache/dirty 0
    lacks "$(alerts)" 'dirty pages'
    crash
    up
    return_group
    cp before model
    intact
}

@test "accept-loss is refused for a LUN that has lost nothing" {
    up_raid 5 3
    put 0 "$M"
    fails lun0 lunbox lun accept-loss lun0
    is_dirty
    intact
}

@test "destroying a LUN of a faulted group frees its dirty pages" {
    fault_group_under_dirty_pages
    ctl 'lun destroy lun0' 'group destroy rg0' 'cache flush'
    is cache/dirty 0
    is array/health ok
}

@test "down is refused when neither group nor vault can take dirty pages, and --force keeps nvram" {
    fault_group_under_dirty_pages
    ctl 'drive fail 0_0_0..0_0_3'
    fails 'cannot be cleaned: lun0' lunbox down
    # shellcheck disable=SC2154
    contains "$message" --force
    head -c 4096 /dev/urandom >kept
    write_at "$OTHER" 0 <kept

    lunbox down --force
    up
    ctl 'drive heal 0_0_0..0_0_3'
    return_group
    intact
    read_at "$OTHER" 0 4096 | cmp - kept
}
