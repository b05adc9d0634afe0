# shellcheck shell=bash disable=SC2154 # the settings come from bench.sh
# What a volatile cache and a record cost, and how fast states are explored.

trial_rate() { # FIO-OPTION...
    fio --name=bench --filename="$lun" --direct=1 --fallocate=none --ioengine=libaio --randrepeat=0 \
        --output-format=json "$@" | jq '.jobs[0].write.iops | round'
    printf '%s\n' 'lun set lun0 volatile=off' 'lun record lun0 drop' 'lun heal lun0' 'cache flush' \
        >"$LUNBOX_DIR/mnt/ctl/control"
    sync --file-system "$work"
}

# Each is a share of the mean of the plain rates just before and after it, since those drift. The
# limit is 70%, and 100% for the last.
compare_armed() { # LABEL FIO-OPTION...
    local before after armed arming
    before=$(trial_rate "${@:2}")
    for arming in 'volatile:set lun0 volatile=on' 'recorded:record lun0 on' 'disarmed again:heal lun0'; do
        echo "lun ${arming#*:}" >"$LUNBOX_DIR/mnt/ctl/control"
        armed=$(trial_rate "${@:2}")
        after=$(trial_rate "${@:2}")
        record_limit "$1: ${arming%%:*}" % $((200 * armed / (before + after)))
        before=$after
    done
}

measure_armed() {
    local hot=(--size="${HOT_MIB}M" --bs=4k --rw=randwrite --time_based --runtime="$seconds")
    start_array "$LUNBOX_DIR" 6
    fill "$lun"
    compare_armed 'hot 4k writes' "${hot[@]}"
    compare_armed 'hot 4k writes with fdatasync' "${hot[@]}" --fdatasync=1 --ioengine=psync
    compare_armed 'cold 8k writes' --size="${mib}M" --bs=8k --rw=randwrite --iodepth=16 --end_fsync=1 \
        --time_based --runtime=$((2 * seconds))
    compare_armed 'sequential 1M writes' --size="${mib}M" --bs=1M --rw=write --iodepth=4 --end_fsync=1
    discard_array "$LUNBOX_DIR"
}

# The limit is 100 states a second.
measure_explore() {
    local size writes started states
    printf '%s\n' 'drive add 0_0_4..0_0_9 type=sas size=16G' 'spares set policy=none' \
        'pool create pool0 drives=0_0_4..0_0_9 raid=6:4+2' >"$work/profile"
    lunbox up --profile "$work/profile"
    for size in 64M:1000 256T:1000 64M:$((200 * mib)); do
        writes=${size#*:} size=${size%:*}
        lunbox lun create lun0 "size=$size" pool=pool0 thin=on
        lunbox lun record lun0 on
        fio --name=record --filename="$lun" --size="$size" --io_size=$((4 * writes))k --direct=1 \
            --fallocate=none --rw=randwrite --bs=4k --norandommap --fsync=$((writes / 200)) --output=/dev/null
        started=$(now_ms)
        states=$(lunbox explore lun0 -- true 2>/dev/null)
        record_limit "explore, $size LUN, $writes writes" states/s \
            $((1000 * ${states%% *} / ($(now_ms) - started)))
        lunbox lun destroy lun0
    done

    lunbox lun create lun0 size=64M pool=pool0
    lunbox cache set size=16M
    lunbox down
    lunbox up
    lunbox lun set lun0 volatile=on
    fio --name=unflushed --filename="$lun" --size=64M --io_size="${mib}M" --direct=1 --fallocate=none \
        --rw=randwrite --bs=64k --norandommap --output=/dev/null
    record_limit "${mib}M unflushed, 16M cache: peak resident memory" MiB "$(peak_mib)"
    time_command "the same: a crash that tears it all" lunbox lun crash lun0 tear=on
    record_limit "the same: peak resident memory after that" MiB "$(peak_mib)"
    discard_array "$LUNBOX_DIR"
}
