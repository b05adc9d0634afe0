# shellcheck shell=bash disable=SC2154 # the settings come from bench.sh
# Large arrays beside ones a tenth of their size, and what it costs to watch one.

# Tenths of: 1,500 drives, in 100 groups of 14 with 40 LUNs each.
scale_profile() { # TENTHS
    local i j slots
    for ((i = 0; i < 10 * $1; i++)); do
        slots=$((1 + i / 40))_$((i / 4 % 10))
        echo "drive add ${slots}_$((i % 4 * 15))..${slots}_$((i % 4 * 15 + 14)) size=1G"
        echo "group create rg$i level=6 drives=${slots}_$((i % 4 * 15))..${slots}_$((i % 4 * 15 + 13))"
        for ((j = 0; j < 40; j++)); do
            echo "lun create lun$((40 * i + j)) size=64M group=rg$i"
        done
    done
}

up_with_few_files() {
    (ulimit -Sn 1024 && lunbox up)
}

# The limits are 5 s for up, 200 ms for status, and 512 MiB beyond the cache, which is empty here.
measure_scale() {
    local tenths label
    for tenths in 1 10; do
        label="$((150 * tenths)) drives, $((10 * tenths)) groups, $((400 * tenths)) LUNs"
        scale_profile "$tenths" >"$work/profile"
        # For five seconds after files have been deleted, ext4 with no journal is slow to make new ones.
        sync --file-system "$work"
        sleep 6
        time_command "$label: creating them" lunbox up --profile "$work/profile"
        lunbox down
        time_command "$label: up" up_with_few_files
        time_command "$label: status" lunbox status
        time_command "$label: status --json" lunbox status --json
        time_command "$label: metrics" cat "$LUNBOX_DIR/mnt/ctl/metrics"
        time_command "$label: one more LUN" lunbox lun create more size=1M group=rg0
        record_limit "$label: peak resident memory" MiB "$(peak_mib)"
        discard_array "$LUNBOX_DIR"
    done
    measure_single_commands classic 'group create rg0 level=6 drives=0_0_4..0_0_9' group=rg0
    measure_single_commands thin 'pool create pool0 drives=0_0_4..0_0_9 raid=6:4+2' 'pool=pool0 thin=on'
}

# These two start no process, which would cost more than what they time.
send_numbered() { # COMMAND NUMBER; the number replaces each @
    echo "${1//@/$2}" >"$LUNBOX_DIR/mnt/ctl/control"
}

write_numbered() { # NUMBER
    echo data 1<>"$LUNBOX_DIR/mnt/luns/lun$1"
}

# Records the mean of the last hundred.
time_each() { # LABEL FROM TO COMMAND...
    local i started
    for ((i = $2; i < $3; i++)); do
        ((i != $3 - 100)) || started=${EPOCHREALTIME/./}
        "${@:4}" "$i"
    done
    record_limit "$1" us $(((${EPOCHREALTIME/./} - started) / 100))
}

up_with_small_cache() { # COMMAND
    printf '%s\n' 'drive add 0_0_4..0_0_9 size=16G' 'cache set size=16M' 'spares set policy=none' "$1" >"$work/profile"
    lunbox up --profile "$work/profile"
}

# The limit of each is three times what it takes among a tenth as many.
measure_single_commands() { # SORT CREATION PLACE
    local from=0 count label
    up_with_small_cache "$2"
    for count in 400 4000; do
        label="$count $1 LUNs"
        time_each "$label: creating one" "$from" "$count" send_numbered "lun create lun@ size=1M $3"
        time_each "$label: the first write to one" "$from" "$count" write_numbered
        time_each "$label: a fault on one" "$from" "$count" send_numbered 'lun fault lun@ error op=read'
        time_each "$label: one of $((count / 4)) faults on the same" $((from / 4)) $((count / 4)) \
            send_numbered 'lun fault lun0 error op=read after=@'
        time_each "$label: destroying one" $((from + 1)) $((from + 101)) send_numbered 'lun destroy lun@'
        from=$count
    done
    discard_array "$LUNBOX_DIR"
    measure_many_luns "$@"
}

# The limit is 116 MiB.
measure_many_luns() { # SORT CREATION PLACE
    local i
    up_with_small_cache "$2"
    for ((i = 0; i < 8000; i++)); do
        send_numbered "lun create lun@ size=1M $3" "$i"
    done
    for ((i = 0; i < 8000; i++)); do
        write_numbered "$i"
    done
    cat "$LUNBOX_DIR"/mnt/ctl/{status.json,metrics} >/dev/null
    record_limit "8,000 $1 LUNs, each written, 16M cache: peak resident memory" MiB "$(peak_mib)"
    discard_array "$LUNBOX_DIR"
}

take_snapshots() { # COUNT
    local i
    for ((i = 0; i < $1; i++)); do
        echo "$i" 1<>"$lun"
        echo "lun snapshot lun0 as=at$i" >"$LUNBOX_DIR/mnt/ctl/control"
    done
}

measure_growth() {
    local tenths label
    printf '%s\n' 'drive add 0_0_4..0_0_9 size=16G' 'cache set size=16M' 'spares set policy=none' \
        'pool create pool0 drives=0_0_4..0_0_9 raid=6:4+2' 'lun create lun0 size=1T pool=pool0 thin=on' >"$work/profile"
    for tenths in 1 10; do
        label="$((mib * tenths / 5))M written, $((100 * tenths)) snapshots"
        lunbox up --profile "$work/profile"
        time_command "$label: writing" fio --name=fill --filename="$lun" --size="$((mib * tenths / 5))M" --direct=1 \
            --fallocate=none --rw=write --bs=1M --end_fsync=1
        time_command "$label: taking them" take_snapshots $((100 * tenths))
        lunbox down
        time_command "$label: up" lunbox up
        time_command "$label: pool check" lunbox pool check pool0
        record_limit "$label: peak resident memory" MiB "$(peak_mib)"
        discard_array "$LUNBOX_DIR"
    done
}

# Of a process and all that it has started.
ticks_of() { # PID
    local child sum
    sum=$(awk '{ sub(/.*\) /, ""); print $12 + $13 }' "/proc/$1/stat")
    for child in $(pgrep -P "$1"); do
        sum=$((sum + $(ticks_of "$child")))
    done
    echo "$sum"
}

hot_read_rate() {
    fio --name=bench --filename="$lun" --direct=1 --fallocate=none --ioengine=libaio --size="${HOT_MIB}M" --bs=4k \
        --rw=randread --time_based --runtime="$seconds" --output-format=json | jq '.jobs[0].read.iops | round'
}

# The rate drifts by more than the limit of 3%, so the watcher is stopped and continued in turn.
beside_watcher() { # LABEL COMMAND...
    local alone=0 beside=0 ticks turn
    setsid "${@:2}" &>/dev/null </dev/null &
    local watcher=$!
    sleep "$seconds"
    ticks=$(ticks_of "$watcher")
    for turn in 1 2 3; do
        beside=$((beside + $(hot_read_rate)))
        kill -STOP -- "-$watcher"
        alone=$((alone + $(hot_read_rate)))
        kill -CONT -- "-$watcher"
    done
    record_limit "hot reads beside $1, as a share of the rate alone" % $((100 * beside / alone))
    record_limit "$1: its own use of a core" 'ms/s' \
        $((($(ticks_of "$watcher") - ticks) * 1000 / $(getconf CLK_TCK) / (turn * seconds)))
    kill -- "-$watcher"
    wait "$watcher" || true
}

# The limit for a command is 20 ms.
measure_watching() {
    local started i url
    local flags=(--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
        --disable-component-update --disable-sync --remote-debugging-port=0 "--user-data-dir=$work/browser")
    lunbox up
    started=$(now_ms)
    for ((i = 0; i < 100; i++)); do
        lunbox status >/dev/null
    done
    record_limit 'lunbox status' us $((($(now_ms) - started) * 10))
    head -c "${HOT_MIB}M" /dev/urandom >"$lun"
    beside_watcher top sh -c 'sleep 1d | TERM=xterm script -qc "lunbox top" /dev/null'
    if command -v chromium >/dev/null; then
        : >"$work/url"
        lunbox ui >"$work/url" &
        background+=("$!")
        until read -r url <"$work/url"; do kill -0 "$!" && sleep 0.1; done
        # As root, Chromium does not start with its sandbox.
        ((EUID != 0)) || flags+=(--no-sandbox)
        beside_watcher 'the page' chromium "${flags[@]}" "$url"
        stop_background
    else
        echo "Skipping the page: chromium is not installed" >&2
    fi
    discard_array "$LUNBOX_DIR"
}
