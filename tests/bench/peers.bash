# shellcheck shell=bash
# The things that are measured. Each has a directory under $work, and offers one file in `volume`.

# shellcheck disable=SC2034 # for bench.sh
PEERS=(lunbox thin threads no-sync direct-io host floor qemu qcow2 nbdfuse btrfs zfs-fuse)
PATIENCE_TENTHS=200

declare -A volume daemons
running=()
loops=()
pool=lunbox-bench-$$

is_lunbox() {
    is_among "$1" lunbox thin threads no-sync direct-io
}

await() { # COMMAND...
    local tries
    for ((tries = 0; tries < PATIENCE_TENTHS; tries++)); do
        ! "$@" &>/dev/null || return 0
        sleep 0.1
    done
    echo "Gave up waiting for: $*" >&2
    return 1
}

spawn() { # PEER COMMAND...
    "${@:2}" &>>"${work:?}/$1/log" &
    daemons[$1]+="$! "
}

discard_array() { # DIRECTORY
    [[ ! -e $1/pid ]] || lunbox down "$1" --force
    rm -rf --one-file-system "$1"
}

# Four drives of data in any case, and two spares.
start_array() { # DIRECTORY LEVEL OPTION...
    printf '%s\n' 'drive add 0_0_4..0_0_11 type=sas size=16G' \
        "group create rg0 level=$2 drives=0_0_4..0_0_$(($2 + 3))" \
        'group set rg0 rate=max' \
        "lun create lun0 size=${mib:?}M group=rg0" >"${work:?}/profile"
    lunbox up "$1" --profile "$work/profile" "${@:3}" >&2
}

start_lunbox() { # DIRECTORY [OPTION...]
    start_array "$1" 6 "${@:2}"
    volume[${1##*/}]=$1/mnt/luns/lun0
}

start_threads() {
    start_lunbox "$1" --engine threads
}

start_no_sync() {
    start_lunbox "$1" --no-host-sync
}

start_direct_io() {
    start_lunbox "$1" --direct-io
}

start_host() {
    truncate -s "${mib}M" "$1/raw"
    volume[host]=$1/raw
}

start_floor() {
    touch "$1/file"
    spawn floor bench-floor "$1/file" "$mib"
    await test -s "$1/file"
    volume[floor]=$1/file
}

start_qemu() {
    truncate -s "${mib}M" "$1/raw"
    touch "$1/file"
    spawn qemu qemu-storage-daemon --blockdev "driver=file,node-name=raw,filename=$1/raw" \
        --export "type=fuse,id=export,node-name=raw,mountpoint=$1/file,writable=on,allow-other=off"
    await test -s "$1/file"
    volume[qemu]=$1/file
}

start_nbdfuse() {
    truncate -s "${mib}M" "$1/raw"
    touch "$1/file"
    spawn nbdfuse nbdkit --foreground --unix "$1/socket" file "$1/raw"
    await test -S "$1/socket"
    spawn nbdfuse nbdfuse "$1/file" --unix "$1/socket"
    await test -s "$1/file"
    volume[nbdfuse]=$1/file
}

start_btrfs() {
    local i
    for i in 0 1 2 3 4 5; do
        truncate -s 16G "$1/$i.img"
        loops+=("$(losetup --find --show "$1/$i.img")")
    done
    mkfs.btrfs --quiet --data raid6 --metadata raid6 "${loops[@]}" &>/dev/null
    mkdir "$1/mnt"
    mount "${loops[0]}" "$1/mnt"
    truncate -s "${mib}M" "$1/mnt/file"
    volume[btrfs]=$1/mnt/file
}

# A daemon that is running already is used, and left running.
start_zfs_fuse() {
    if ! zpool list &>/dev/null; then
        spawn zfs-fuse zfs-fuse --no-daemon --no-kstat-mount
        await zpool list
    fi
    truncate -s 16G "$1"/{0..5}.img
    zpool create -o cachefile=none -o ashift=12 -m "$1/mnt" "$pool" raidz2 "$1"/{0..5}.img
    truncate -s "${mib}M" "$1/mnt/file"
    volume[zfs-fuse]=$1/mnt/file
}

why_not() { # PEER
    local program programs=()
    case $1 in
    qemu) programs=(qemu-storage-daemon) ;;
    qcow2) programs=(qemu-storage-daemon qemu-img) ;;
    nbdfuse) programs=(nbdkit nbdfuse) ;;
    btrfs) programs=(mkfs.btrfs) ;;
    zfs-fuse) programs=(zfs-fuse zpool) ;;
    esac
    if is_among "$1" btrfs zfs-fuse && ((EUID != 0)); then
        echo "it needs root"
        return
    fi
    for program in "${programs[@]}"; do
        command -v "$program" >/dev/null || echo "$program is not installed"
    done
    [[ $1 != btrfs ]] || grep -qw btrfs /proc/filesystems || modprobe btrfs 2>/dev/null ||
        echo "this kernel has no btrfs"
}

fill() { # FILE
    fio --name=fill --filename="$1" --size="${mib}M" --direct=1 --fallocate=none --rw=write --bs=1M \
        --refill_buffers --end_fsync=1 --output=/dev/null
}

start_peer() {
    local reason
    reason=$(why_not "$1")
    if [[ -n $reason ]]; then
        skip "$1" "${reason%%$'\n'*}"
        return
    fi
    echo "Starting $1" >&2
    mkdir "$work/$1"
    running+=("$1")
    "start_${1//-/_}" "$work/$1"
    fill "${volume[$1]}"
    settle "$1"
}

# Leaves the peer nothing to do while the next one is measured.
settle() {
    ! is_lunbox "$1" || lunbox -C "$work/$1" wait idle >&2
    # Setting a property is the one way to make it finish its transaction group.
    [[ $1 != zfs-fuse ]] || zfs set "bench:settled=$EPOCHREALTIME" "$pool"
    sync --file-system "${volume[$1]}"
    sync --file-system "$work"
}

# Of the peer's own processes, at their peak; null for one that has none.
resident_mib() {
    local pid kib=0 pids=${daemons[$1]:-}
    ! is_lunbox "$1" || pids=$(<"$work/$1/pid")
    for pid in $pids; do
        kib=$((kib + $(awk '/^VmHWM/ { print $2 }' "/proc/$pid/status")))
    done
    ((kib > 0)) && echo $((kib / 1024)) || echo null
}

stop_peer() {
    local pid directory=$work/$1
    case $1 in
    lunbox | thin | threads | no-sync | direct-io) discard_array "$directory" ;;
    floor | nbdfuse) fusermount3 -u "$directory/file" ;;
    zfs-fuse) await zpool destroy -f "$pool" || true ;;
    btrfs)
        umount "$directory/mnt"
        ((${#loops[@]} == 0)) || losetup --detach "${loops[@]}"
        ;;
    esac
    for pid in ${daemons[$1]:-}; do
        kill "$pid" 2>/dev/null || true
        wait "$pid" || true
    done
    rm -rf --one-file-system "$directory"
}

stop_peers() {
    while ((${#running[@]} > 0)); do
        stop_peer "${running[-1]}"
        unset 'running[-1]'
    done
}
