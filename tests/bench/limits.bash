# shellcheck shell=bash disable=SC2154 # the settings come from bench.sh
# lunbox by itself: start-up time, footprint, idle CPU, its limits, and the model of timing.

# shellcheck disable=SC2034 # for bench.sh
LIMITS=(start large-group memory thin-memory recovery isolation sparing pool fast-cache fast-cache-cost timing
    armed explore fs fs-explore scale growth watching md)
IDLE_SECONDS=5
LOAD_SECONDS=3
LOAD_SIZE=512M

export LUNBOX_DIR=${work:?}/array
lun=$LUNBOX_DIR/mnt/luns/lun0
backing=$work/backing
background=()

stop_background() {
    local pid
    for pid in "${background[@]}"; do
        kill "$pid" 2>/dev/null || true
        wait "$pid" || true
    done
    background=()
}

clean_up_limits() {
    stop_background
    discard_array "$LUNBOX_DIR"
    discard_array "$backing"
}

record_limit() { # LABEL UNIT VALUE
    record "$1" lunbox "$2" "$3" '{"limit": true}'
}

daemon_file() {
    echo "/proc/$(<"$LUNBOX_DIR/pid")/$1"
}

cpu_us() {
    awk '{ ns += $1 } END { printf "%d\n", ns / 1000 }' "$(daemon_file task)"/*/schedstat
}

peak_mib() {
    awk '/^VmHWM/ { print int($2 / 1024) }' "$(daemon_file status)"
}

measure_large_group() {
    local started mib
    printf '%s\n' 'drive add 1_0_0..1_0_15 type=nl-sas size=16T' \
        'group create rg0 level=6 drives=1_0_0..1_0_15' \
        'lun create lun0 size=100T group=rg0' >"$work/profile"
    started=$(now_ms)
    lunbox up --profile "$work/profile"
    for mib in 0 $((100 * 1024 * 1024 - 1)); do
        dd if=/dev/urandom of="$lun" bs=1M count=1 seek="$mib" conv=notrunc,fsync status=none
    done
    record_limit '16 x 16T, 100T LUN: usable after' ms $(($(now_ms) - started))
    record_limit '16 x 16T, 100T LUN: host disk' MiB "$(du -sxm "$LUNBOX_DIR" | cut -f1)"
    record_limit '16 x 16T, 100T LUN: peak resident memory' MiB "$(peak_mib)"
    discard_array "$LUNBOX_DIR"
}

measure_start() {
    local started before
    started=$(now_ms)
    lunbox up
    record_limit 'up, default profile' ms $(($(now_ms) - started))

    before=$(cpu_us)
    sleep "$IDLE_SECONDS"
    record_limit 'idle CPU' 'us/s' $((($(cpu_us) - before) / IDLE_SECONDS))
    discard_array "$LUNBOX_DIR"
}

mixed_load() { # [SIZE]
    fio --filename="$lun" --size="${1:-1G}" --direct=1 --ioengine=libaio --fallocate=none --time_based \
        --runtime=$((2 * LOAD_SECONDS)) --norandommap --thread --output=/dev/null \
        --name=large-writes --rw=randwrite --bs=1M --blockalign=4k --iodepth=128 --numjobs=2 \
        --name=small --rw=randrw --bs=4k --iodepth=64 \
        --name=scan --rw=read --bs=64k \
        --name=blocking-reads --rw=randread --bs=1M --blockalign=4k --ioengine=psync --numjobs=40 \
        --name=blocking-writes --rw=randwrite --bs=1M --ioengine=psync --numjobs=128
}

# Healthy, and then rebuilding two drives. The limit is the cache's size plus 100 MiB.
measure_memory() {
    lunbox up
    mixed_load
    lunbox drive fail 0_0_4
    lunbox drive fail 0_0_5
    lunbox clock advance 6m
    mixed_load
    record_limit 'mixed load, 256M cache: peak resident memory' MiB "$(peak_mib)"
    discard_array "$LUNBOX_DIR"
}

# Nearly every small write meets a page of the stripe map that no other has. The limit is the same.
measure_thin_memory() {
    printf '%s\n' 'drive add 1_0_0..1_0_5 type=nl-sas size=4T' \
        'group create rg0 level=6 drives=1_0_0..1_0_5' \
        'lun create lun0 size=10T group=rg0' >"$work/profile"
    lunbox up --profile "$work/profile"
    fio --name=thin --filename="$lun" --direct=1 --ioengine=libaio --fallocate=none --rw=randwrite \
        --bs=4k --iodepth=32 --norandommap --number_ios=30000 --output=/dev/null
    mixed_load 10T
    lunbox cache flush
    record_limit 'writes spread over 10T, 256M cache: peak resident memory' MiB "$(peak_mib)"
    discard_array "$LUNBOX_DIR"
}

# Small writes make the most records. They go round a set that is too small to be throttled, and stop
# where the log is full: the rest of it is kept for logging dirty pages again. The limit is 5 s.
measure_recovery() {
    local started log_mib
    lunbox up
    lunbox cache set max-age=1h
    log_mib=$(($(stat -c %s "$LUNBOX_DIR/nvram") / 1024 / 1024))
    fio --name=fill --filename="$lun" --size=20M --io_size="$((log_mib * 85 / 100))M" --direct=1 \
        --fallocate=none --rw=randwrite --bs=4k --output=/dev/null
    record_limit 'full log: dirty at kill -9' MiB $(($(<"$LUNBOX_DIR/mnt/ctl/cache/dirty") / 1024 / 1024))
    kill -KILL "$(<"$LUNBOX_DIR/pid")"
    sync "$LUNBOX_DIR/nvram"
    dd if="$LUNBOX_DIR/nvram" iflag=nocache count=0 status=none
    started=$(now_ms)
    lunbox up
    record_limit 'full log: up after kill -9' ms $(($(now_ms) - started))
    discard_array "$LUNBOX_DIR"
}

# Lets the process run for a hundredth of the time.
hobble() { # PID
    trap 'kill -CONT "$1"; exit' TERM
    mkfifo "$work/never"
    exec {never}<>"$work/never"
    rm "$work/never"
    while kill -STOP "$1"; do
        read -rt 0.495 -u "$never" || true
        kill -CONT "$1"
        read -rt 0.005 -u "$never" || true
    done
}

# Long enough for the rate to be the drives' and not the cache's.
write_rate() {
    fio --name=bench --filename="$lun" --size="$LOAD_SIZE" --direct=1 --ioengine=libaio \
        --fallocate=none --rw=randwrite --bs=64k --iodepth=8 --time_based --ramp_time=1 \
        --runtime="$LOAD_SECONDS" --output-format=json | jq '.jobs[0].write.bw | round'
    lunbox wait lun lun0 dirty=0
}

# The slow group's drives are LUNs of a second array, whose daemon is hobbled. The rate alone is
# taken before and after, since the host's disk drifts. The limit is 80%.
measure_isolation() {
    local before beside after i slow=$LUNBOX_DIR/mnt/ctl/groups/slow
    lunbox up "$backing"
    lunbox up
    for i in 0 1 2; do
        lunbox -C "$backing" lun create "drive$i" size=1G group=rg0
        lunbox drive add "1_0_$i" "image=$backing/mnt/luns/drive$i"
    done
    lunbox group create slow level=5 drives=1_0_0..1_0_2
    lunbox lun create flooded size=1G group=slow
    dd if=/dev/zero of="$lun" bs=1M count="${LOAD_SIZE%M}" conv=notrunc status=none
    lunbox cache flush
    before=$(write_rate)

    hobble "$(<"$backing/pid")" &
    background+=("$!")
    fio --name=flood --filename="$LUNBOX_DIR/mnt/luns/flooded" --direct=1 --ioengine=libaio --thread \
        --fallocate=none --rw=randwrite --bs=64k --iodepth=32 --time_based --runtime=10m &>/dev/null &
    background+=("$!")
    until (($(<"$slow/throttled") > 0)); do
        kill -0 "$!"
        sleep 0.1
    done
    beside=$(write_rate)
    stop_background
    lunbox cache flush
    lunbox -C "$backing" cache flush
    after=$(write_rate)

    record_limit 'random write 64k, depth 8: alone' MiB/s $(((before + after) / 2 / 1024))
    record_limit 'the same beside a slow, flooded group' MiB/s $((beside / 1024))
    record_limit 'the same, as a share of the rate alone' % $((200 * beside / (before + after)))
    discard_array "$LUNBOX_DIR"
    discard_array "$backing"
}

# 100 groups of 14, and 100 spares, under the rules that cost most. Each limit is 1 s.
measure_sparing() {
    local i started slots
    {
        echo 'spares set rules=zone'
        echo 'drive add 1_0_0..3_4_59 size=1G'
        for ((i = 0; i < 100; i++)); do
            slots=$((1 + i / 40))_$((i / 4 % 10))
            echo "group create rg$i level=6 drives=${slots}_$((i % 4 * 15))..${slots}_$((i % 4 * 15 + 13))"
        done
    } >"$work/profile"
    lunbox up --profile "$work/profile"
    started=$(now_ms)
    cat "$LUNBOX_DIR/mnt/ctl/spares/coverage" >/dev/null
    record_limit '1,500 drives: coverage' ms $(($(now_ms) - started))
    lunbox drive fail 2_0_0
    started=$(now_ms)
    lunbox clock advance 5m
    record_limit '1,500 drives: choosing and taking a spare' ms $(($(now_ms) - started))
    discard_array "$LUNBOX_DIR"
}
