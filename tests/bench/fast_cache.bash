# shellcheck shell=bash disable=SC2154 # the settings come from bench.sh
# FAST Cache: what it gains on slow drives, and what it costs where it gains nothing.

WARMING_STEPS=8

random_reads() { # SIZE SECONDS
    fio --name=bench --filename="$lun" --size="$1" --direct=1 --ioengine=libaio --fallocate=none \
        --rw=randread --bs=8k --iodepth=16 --norandommap --randrepeat=0 --time_based --runtime="$2" \
        --output-format=json | jq '.jobs[0].read.iops | round'
}

# The working set is four times the cache. The last rate has to be ten times the first.
measure_fast_cache() {
    local step
    printf '%s\n' 'drive add 1_0_0..1_0_5 type=nl-sas size=16G' 'spares set policy=none' \
        'drive add 1_0_6..1_0_9 type=flash size=1G' 'group create rg0 level=6 drives=1_0_0..1_0_5' \
        'lun create lun0 size=128M group=rg0' 'cache set size=32M' >"$work/profile"
    lunbox up --profile "$work/profile"
    mib=128 fill "$lun"
    printf '%s\n' 'cache flush' 'array set timing=realistic' >"$LUNBOX_DIR/mnt/ctl/control"
    record_limit 'realistic NL-SAS, 8k random reads: no FAST Cache' IOPS "$(random_reads 128M "$seconds")"
    lunbox fast-cache create drives=1_0_6..1_0_9
    for ((step = 1; step <= WARMING_STEPS; step++)); do
        record_limit "the same with it, up to $((step * seconds)) s" IOPS "$(random_reads 128M "$seconds")"
    done
    discard_array "$LUNBOX_DIR"
}

# Each chunk is used twice, so that it is tracked and never promoted; the clock then makes it forgotten.
unpromoted_rate() { # MODE
    local started pass
    started=$(now_ms)
    for ((pass = 0; pass < 2; pass++)); do
        fio --name=bench --filename="$lun" --size="${mib}M" --direct=1 --ioengine=libaio --fallocate=none \
            --rw="$1" --bs=64k --iodepth=16 --randseed="$pass" --end_fsync=1 --output=/dev/null
    done
    echo $((2 * mib * 1000 / ($(now_ms) - started)))
    printf '%s\n' 'cache flush' 'cache drop' 'clock advance 11m' >"$LUNBOX_DIR/mnt/ctl/control"
}

# With and without take turns. The limit is 95%.
measure_fast_cache_cost() {
    local mode turn with without
    start_array "$LUNBOX_DIR" 6
    printf '%s\n' 'spares set policy=none sniffer=off' 'drive add 1_0_0..1_0_1 type=flash size=1G' \
        >"$LUNBOX_DIR/mnt/ctl/control"
    fill "$lun"
    for mode in randread randwrite; do
        with=0 without=0
        for ((turn = 0; turn < 2; turn++)); do
            without=$((without + $(unpromoted_rate "$mode")))
            lunbox fast-cache create drives=1_0_0..1_0_1
            with=$((with + $(unpromoted_rate "$mode")))
            (($(<"$LUNBOX_DIR/mnt/ctl/fast-cache/promotions") == 0))
            lunbox fast-cache destroy >/dev/null
            lunbox wait fast-cache state=none
        done
        record_limit "64k $mode that promotes nothing: share of the rate with no FAST Cache" % \
            $((100 * with / without))
    done
    discard_array "$LUNBOX_DIR"
}
