#!/usr/bin/env bash
# Prints medians of start-up time, footprint, idle CPU and I/O, for the lunbox on PATH.
# The arrays are made under TMPDIR, which should be on the disk of interest.
set -euo pipefail
export LC_ALL=C

ROUNDS=${ROUNDS:-3}
IDLE_SECONDS=5
FIO_SECONDS=3
FIO_SIZE=512M

work=$(mktemp -d "${TMPDIR:-/var/tmp}/lunbox-bench-XXXXXX")
export LUNBOX_DIR=$work/array
lun=$LUNBOX_DIR/mnt/luns/lun0
labels=()

discard_array() {
    [[ ! -e $LUNBOX_DIR/pid ]] || lunbox down --force
    rm -rf --one-file-system "$LUNBOX_DIR"
}
trap 'discard_array; rm -rf --one-file-system "$work"' EXIT

declare -A samples
record() { # LABEL UNIT VALUE
    local key=$1$'\t'$2
    [[ -n ${samples[$key]:-} ]] || labels+=("$key")
    samples[$key]+="$3 "
}

now_ms() {
    echo $((${EPOCHREALTIME/./} / 1000))
}

daemon_file() {
    echo "/proc/$(<"$LUNBOX_DIR/pid")/$1"
}

cpu_us() {
    awk '{ ns += $1 } END { printf "%d\n", ns / 1000 }' "$(daemon_file task)"/*/schedstat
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
    record '16 x 16T, 100T LUN: usable after' ms $(($(now_ms) - started))
    record '16 x 16T, 100T LUN: host disk' MiB "$(du -sxm "$LUNBOX_DIR" | cut -f1)"
    record '16 x 16T, 100T LUN: peak resident memory' MiB \
        "$(awk '/^VmHWM/ { print int($2 / 1024) }' "$(daemon_file status)")"
    discard_array
}

measure_fio() { # LABEL UNIT FIO-OPTION...
    local figure='.read.iops + .write.iops' value
    [[ $2 == IOPS ]] || figure='(.read.bw + .write.bw) / 1024'
    value=$(fio --name=bench --filename="$lun" --size="$FIO_SIZE" --direct=1 --ioengine=libaio \
        --fallocate=none --output-format=json "${@:3}" | jq ".jobs[0] | $figure | round")
    record "$1" "$2" "$value"
}

measure_default_profile() {
    local started before timed=(--time_based --runtime="$FIO_SECONDS")
    started=$(now_ms)
    lunbox up
    record 'up, default profile' ms $(($(now_ms) - started))

    before=$(cpu_us)
    sleep "$IDLE_SECONDS"
    record 'idle CPU' 'us/s' $((($(cpu_us) - before) / IDLE_SECONDS))

    measure_fio 'sequential write 1M, depth 4, fsync' MiB/s --rw=write --bs=1M --iodepth=4 --end_fsync=1
    measure_fio 'sequential read 1M, depth 4' MiB/s --rw=read --bs=1M --iodepth=4
    measure_fio 'random read 4k, depth 1' IOPS --rw=randread --bs=4k "${timed[@]}"
    measure_fio 'random read 4k, depth 32' IOPS --rw=randread --bs=4k --iodepth=32 "${timed[@]}"
    measure_fio 'random write 4k, depth 1' IOPS --rw=randwrite --bs=4k "${timed[@]}"
    measure_fio 'random write 4k, depth 32' IOPS --rw=randwrite --bs=4k --iodepth=32 "${timed[@]}"
    discard_array
}

for ((round = 1; round <= ROUNDS; round++)); do
    echo "Round $round of $ROUNDS" >&2
    measure_default_profile
    measure_large_group
done

echo "$(lunbox --version), $(nproc) cores, Linux $(uname -r), $(findmnt -no FSTYPE -T "$work");" \
    "medians of $ROUNDS"
for key in "${labels[@]}"; do
    median=$(tr ' ' '\n' <<<"${samples[$key]% }" | sort -n | sed -n "$(((ROUNDS + 1) / 2))p")
    printf '%-42s %8s %s\n' "${key%$'\t'*}" "$median" "${key#*$'\t'}"
done
