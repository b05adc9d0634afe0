# shellcheck shell=bash disable=SC2154 # the settings and the peers' state come from bench.sh
# What only thin volumes do: first writes, writes under a snapshot, and making snapshots.

SNAPSHOTS=100

start_thin() {
    printf '%s\n' 'drive add 0_0_4..0_0_11 type=sas size=16G' \
        'pool create pool0 drives=0_0_4..0_0_9 raid=6:4+2' \
        "lun create lun0 size=${mib}M pool=pool0 thin=on" >"$work/profile"
    lunbox up "$1" --profile "$work/profile" >&2
    volume[thin]=$1/mnt/luns/lun0
}

serve_qcow2() { # IMAGE
    local pid file=$work/qcow2/file
    for pid in ${daemons[qcow2]:-}; do
        kill "$pid"
        wait "$pid" || true
    done
    daemons[qcow2]=
    spawn qcow2 qemu-storage-daemon --blockdev "driver=file,node-name=file,filename=$work/qcow2/$1" \
        --blockdev driver=qcow2,node-name=image,file=file \
        --export "type=fuse,id=export,node-name=image,mountpoint=$file,writable=on,allow-other=off"
    await test -s "$file"
}

start_qcow2() {
    qemu-img create -qf qcow2 "$1/base" "${mib}M"
    touch "$1/file"
    serve_qcow2 base
    volume[qcow2]=$1/file
}

clone_qcow2() {
    qemu-img create -qf qcow2 -F qcow2 -b base "$work/qcow2/other"
}

# A classic LUN has no snapshots. It stands beside the others as it is.
measure_on_copy() { # JOB PEER FIO-ARGUMENT...
    local written=${volume[$2]} array=(lunbox -C "$work/$2")
    case $1:$2 in
    first-*:qcow2) qemu-img create -qf qcow2 "$work/qcow2/other" "${mib}M" ;;
    shared-*:qcow2) serve_qcow2 base && clone_qcow2 ;;
    first-*:lunbox) "${array[@]}" lun create other "size=${mib}M" group=rg0 ;;
    first-*:thin) "${array[@]}" lun create other "size=${mib}M" pool=pool0 thin=on ;;
    shared-*:thin) "${array[@]}" lun clone lun0 as=other ;;
    esac
    [[ $2 != qcow2 ]] || serve_qcow2 other
    [[ ! -e $work/$2/mnt/luns/other ]] || volume[$2]=$work/$2/mnt/luns/other
    measure_fio "$@"
    [[ ${volume[$2]} == "$written" ]] || "${array[@]}" lun destroy other
    [[ $2 != qcow2 ]] || serve_qcow2 base
    volume[$2]=$written
    settle "$2"
}

# A little is written between the snapshots, so that each has a map of its own. The rate drifts by more
# than the limit, so a twin with the same history and no snapshots takes turns with the LUN.
measure_under_snapshots() {
    local i name written=${volume[thin]} array=(lunbox -C "$work/thin")
    for name in snapshots unshared; do
        "${array[@]}" lun create "$name" "size=${mib}M" pool=pool0 thin=on
        fill "$work/thin/mnt/luns/$name"
    done
    for ((i = 0; i < SNAPSHOTS; i++)); do
        "${array[@]}" lun snapshot snapshots "as=s$i"
        for name in snapshots unshared; do
            fio --name=change --filename="$work/thin/mnt/luns/$name" --size="${mib}M" --direct=1 --fallocate=none \
                --rw=randwrite --bs=8k --number_ios=32 --randseed="$i" --thread --output=/dev/null
        done
    done
    settle thin
    for name in snapshots unshared unshared snapshots; do
        volume[thin]=$work/thin/mnt/luns/$name
        measure_cold_read "$name-read" thin
    done
    volume[thin]=$written
    for name in $(seq -f s%g 0 $((SNAPSHOTS - 1))) snapshots unshared; do
        "${array[@]}" lun destroy "$name"
    done
    settle thin
}

time_command() { # LABEL COMMAND...
    local started=${EPOCHREALTIME/./}
    "${@:2}" >/dev/null
    record_limit "$1" ms "$(((${EPOCHREALTIME/./} - started) / 100))e-1"
}

# The limit of each is 50 ms.
time_snapshots() { # LABEL
    time_command "$1: snapshot" lunbox lun snapshot lun0 as=before
    time_command "$1: clone" lunbox lun clone before as=copy
    time_command "$1: restore" lunbox lun restore lun0 from=before
    lunbox lun destroy copy
    lunbox lun destroy before
    lunbox down
    time_command "$1: up and a first read" start_and_read
    record_limit "$1: resident memory then" MiB "$(peak_mib)"
}

start_and_read() {
    lunbox up && dd if="$lun" bs=4k count=1 status=none
}

# Scattered writes make the largest map for their size.
measure_pool() {
    local chunks=0 more
    printf '%s\n' 'drive add 0_0_4..0_0_9 type=sas size=16G' 'spares set policy=none' \
        'pool create pool0 drives=0_0_4..0_0_9 raid=6:4+2' \
        'lun create lun0 size=256T pool=pool0 thin=on' >"$work/profile"
    lunbox up --profile "$work/profile"
    for more in $((2 * mib)) $((18 * mib)); do
        fio --name=scatter --filename="$lun" --size=256T --direct=1 --fallocate=none --rw=randwrite \
            --bs=4k --norandommap --randseed="$more" --number_ios="$more" --output=/dev/null
        chunks=$((chunks + more))
        time_snapshots "256T thin LUN, $chunks chunks"
    done
    discard_array "$LUNBOX_DIR"
    command -v qemu-img >/dev/null || return 0
    mkdir "$work/qcow2"
    qemu-img create -qf qcow2 "$work/qcow2/base" 256T
    time_command '256T qcow2: a clone of a closed image' clone_qcow2
    rm -r "$work/qcow2"
}
