# What every scenario shares. Each test runs in a directory of its own, $WORK, with its array in
# $WORK/array. The file `model` there holds what lun0 should.
#
# `put` and `intact` go past the cache to the drives. A file or test that sets KEEP_DIRTY before it
# creates its array has writes stay in the cache instead, until something asks for them to be cleaned.
# shellcheck shell=bash disable=SC2034

K=1024 M=$((1024 * 1024)) G=$((1024 * 1024 * 1024))
NOBODY=65534
SANITIZER_STATUS=99
WATCHDOG_SECONDS=240

EIO='Input/output error'
ENOSPC='No space left on device'
EACCES='Permission denied'

setup() {
    # Tracing the helpers takes bats a third of the time. SCENARIO_TRACE=1 gives whole backtraces.
    # Without it bats 1.2, which has no BATS_TEST_TMPDIR, would blame the line before the one that failed.
    if [[ -z ${SCENARIO_TRACE:-} && -n ${BATS_TEST_TMPDIR:-} ]]; then
        declare -ft "$BATS_TEST_NAME"
        set +T
    fi
    WORK=$(realpath "$(mktemp -d)")
    cd "$WORK" || return
    mkdir -m 1777 reports tmp
    export LC_ALL=C TMPDIR=$WORK/tmp SCENARIO_WORK=$WORK PATH=$PATH:/usr/sbin:/sbin
    export ASAN_OPTIONS=exitcode=$SANITIZER_STATUS:handle_abort=1:log_path=$WORK/reports/asan
    export UBSAN_OPTIONS=exitcode=$SANITIZER_STATUS:halt_on_error=1:print_stacktrace=1
    export LSAN_OPTIONS=suppressions=$BATS_TEST_DIRNAME/../support/lsan.supp:print_suppressions=0
    export G_DEBUG=fatal-criticals G_SLICE=always-malloc
    DEFERRED=()
    use_array "$WORK/array"
    start_watchdog
}

teardown() {
    local i
    cd "$WORK" || return
    [[ -n ${BATS_TEST_COMPLETED:-} ]] || tail -n 20 "$LUNBOX_DIR/events" 2>/dev/null || true
    for ((i = ${#DEFERRED[@]} - 1; i >= 0; i--)); do
        eval "${DEFERRED[i]}" || true
    done
    local reports
    reports=$(find reports -type f -exec cat {} +)
    cd /
    rm -rf --one-file-system "$WORK"
    [[ -z $reports ]] || fail "$reports"
}

# Runs the command at teardown, last first.
defer() {
    DEFERRED+=("$(printf '%q ' "$@")")
}

needs_root() {
    ((EUID == 0)) || skip "needs root for $1"
}

needs_program() {
    type -P "$1" >/dev/null || skip "needs $1"
}

# Debian's package of the server would start it. That of the tools has the same program by another name.
needs_redis() {
    needs_program redis-check-rdb
    mkdir "$WORK/bin"
    ln -s "$(type -P redis-check-rdb)" "$WORK/bin/redis-server"
    PATH=$WORK/bin:$PATH
}

# Processes

guarded() {
    timeout --kill-after=5 100 "$@"
}

# A process id may have been reused, so only one that this test started is signalled.
signal_own() { # SIGNAL PID
    grep -qszxF "SCENARIO_WORK=$WORK" "/proc/$2/environ" && kill "-$1" "$2"
}

# Sets $!. The command is a program, even if a function has its name.
in_background() {
    (exec "$@") 3>&- &
    defer signal_own KILL "$!"
}

# No signal ends a request that a daemon has taken, so `timeout` alone cannot end a hung test.
start_watchdog() {
    mkfifo watchdog
    touch daemons
    # shellcheck disable=SC2016
    in_background bash -c "$(declare -f signal_own)"'
        WORK=$SCENARIO_WORK
        read -rt "$0" <>watchdog
        echo "the test hung, and its daemons were killed" >reports/watchdog
        while read -r pid; do signal_own KILL "$pid"; done <daemons' "$WATCHDOG_SECONDS"
    disown
}

has_ended() { # PID
    local stat
    stat=$(cat "/proc/$1/stat" 2>/dev/null) || return 0
    [[ $stat == *') Z '* ]]
}

# For what happens outside the array, where `lunbox wait` cannot look.
eventually() {
    local deadline=$((SECONDS + 20))
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || fail "never happened: $*" || return
        sleep 0.02
    done
}

# Assertions

fail() {
    echo "$*" >&2
    return 1
}

same() { # ACTUAL EXPECTED
    [[ $1 == "$2" ]] || fail "expected '$2', got '$1'"
}

contains() { # TEXT PART
    [[ $1 == *"$2"* ]] || fail "expected '$2' in: $1"
}

lacks() { # TEXT PART
    [[ $1 != *"$2"* ]] || fail "did not expect '$2' in: $1"
}

between() { # NUMBER LEAST MOST
    (($1 >= $2 && $1 <= $3)) || fail "expected $2 to $3, got $1"
}

absent() {
    [[ ! -e $1 && ! -L $1 ]] || fail "$1 exists"
}

# Leaves the command's standard error in $message.
exits() { # STATUS PART-OF-STDERR COMMAND...
    local status=0
    message=$("${@:3}" 2>&1 >/dev/null) || status=$?
    ((status == $1)) || fail "${*:3}: expected status $1, got $status: $message" || return
    contains "$message" "$2"
}

fails() { # PART-OF-STDERR COMMAND...
    exits 1 "$@"
}

# The array

lunbox() {
    local status=0
    guarded "${LAUNCHER[@]}" lunbox "$@" || status=$?
    ((status != SANITIZER_STATUS)) || echo "sanitizer report from: lunbox $*" >>"$WORK/reports/cli"
    return "$status"
}

use_array() { # DIRECTORY [MOUNT-POINT]
    export LUNBOX_DIR=$1
    MNT=${2:-$1/mnt}
    CTL=$MNT/ctl
    LUN=$MNT/luns/lun0
    defer clear_away "$LUNBOX_DIR" "$MNT"
}

clear_away() { # DIRECTORY MOUNT-POINT
    local pid
    if pid=$(cat "$1/pid" 2>/dev/null) && signal_own CONT "$pid"; then
        # In a subshell, or this shell's notice of a job that it has killed could land in the report.
        (lunbox down "$1" --force 2>>"$WORK/reports/down") || signal_own KILL "$pid"
    fi
    fusermount3 -uqz "$2" 2>/dev/null
    grep -sE -A40 'Sanitizer|runtime error|CRITICAL|assertion' "$1/log" >>"$WORK/reports/daemon"
}

# kill -9 cannot tell whether the host synced, so only files that set HOST_SYNC wait for that.
up() {
    local sync=(--no-host-sync)
    [[ -z ${HOST_SYNC:-} ]] || sync=()
    lunbox up "${sync[@]}" "$@" || return
    DAEMON=$(<"$LUNBOX_DIR/pid")
    echo "$DAEMON" >>"$WORK/daemons"
    defer clear_away "$LUNBOX_DIR" "$MNT"
}

# Unpacks an array of tests/frozen.
thaw() { # NAME
    tar --no-same-owner -xf "$BATS_TEST_DIRNAME/../frozen/$1.tar.xz"
}

restart() {
    lunbox down && up
}

crash() {
    kill -KILL "$DAEMON"
    eventually has_ended "$DAEMON"
}

# Creates the array from these commands, with its clock paused and any options in UP_OPTIONS.
up_with() {
    printf '%s\n' 'clock pause' ${KEEP_DIRTY:+'cache set max-age=1h'} "$@" >"$WORK/profile"
    up --profile "$WORK/profile" "${UP_OPTIONS[@]}"
}

# Group rg0 from slot 0_0_4 on, followed by the spares, and a blank lun0 of 8M.
up_raid() { # LEVEL MEMBERS [SPARES]
    up_with "drive add 0_0_4..0_0_$((3 + $2 + ${3:-0})) size=256M" \
        "group create rg0 level=$1 drives=0_0_4..0_0_$((3 + $2))" \
        'lun create lun0 size=8M group=rg0' || return
    truncate -s 8M model
}

# Writes standard input, of up to 1M, to a file of the control tree in one write.
feed() { # FILE
    guarded dd of="$CTL/$1" bs=1M iflag=fullblock conv=nocreat status=none
}

tell() { # FILE LINE...
    printf '%s\n' "${@:2}" | feed "$1"
}

ctl() { # COMMAND...
    tell control "$@" || fail "$(attribute last-error)"
}

attribute() { # FILE
    guarded cat "$CTL/$1"
}

is() { # FILE VALUE
    local value
    value=$(attribute "$1") || return
    [[ $value == "$2" ]] || fail "$1: expected '$2', got '$value'"
}

alerts() {
    attribute array/alerts
}

await() { # KIND NAME CONDITION...
    lunbox wait "$@" || fail "$(attribute status)"
}

await_optimal() {
    await group rg0 state=optimal
}

last_job() {
    attribute status.json | jq '[.jobs[].id] | max'
}

verify() {
    local reply
    ctl 'cache flush' || return
    reply=$(lunbox group verify rg0) && await job "${reply#job=}" state=done
}

verifies_clean() {
    local repaired
    repaired=$(attribute groups/rg0/repaired)
    verify
    is groups/rg0/repaired "$repaired"
    is groups/rg0/mismatches 0
    is groups/rg0/lost 0
}

# Data

write_at() { # FILE OFFSET [DD-OPERAND...]
    guarded dd of="$1" bs=1M seek="$2" iflag=fullblock oflag=seek_bytes conv=notrunc,nocreat \
        status=none "${@:3}"
}

read_at() { # FILE OFFSET LENGTH
    guarded dd if="$1" bs=1M skip="$2" count="$3" iflag=skip_bytes,count_bytes status=none
}

# What is read next comes from the drives.
empty_cache() {
    ctl 'cache flush' 'cache drop'
}

empty_cache_unless_kept() {
    [[ -n ${KEEP_DIRTY:-} ]] || empty_cache
}

is_dirty() {
    (($(attribute "luns/lun0/dirty") > 0)) || fail "lun0 has no dirty pages"
}

# Writes random bytes to the LUN and, if that succeeds, to the model.
put() { # OFFSET LENGTH [DD-OPERAND...]
    head -c "$2" /dev/urandom >piece
    write_at "$LUN" "$1" "${@:3}" <piece && write_at model "$1" <piece && empty_cache_unless_kept
}

fill() {
    put 0 "$(stat -c %s model)"
}

# Passes the options to fallocate, and zeroes the range in the model.
zero() { # OFFSET LENGTH OPTION...
    guarded fallocate --offset "$1" --length "$2" "${@:3}" "$LUN" &&
        head -c "$2" /dev/zero | write_at model "$1" && empty_cache_unless_kept
}

# Cleans nothing, and may be answered by the cache.
reads_back() {
    read_at "$LUN" 0 "$(stat -c %s model)" | cmp - model
}

intact() {
    [[ -z ${KEEP_DIRTY:-} ]] || reads_back || return
    empty_cache && reads_back
}

intact_at() { # OFFSET LENGTH
    cmp <(read_at "$LUN" "$1" "$2") <(read_at model "$1" "$2")
}

# Sets SLOT and IMAGE_OFFSET.
locate() { # LUN-OFFSET
    local reply
    reply=$(lunbox lun locate lun0 "offset=$1")
    [[ $reply =~ ^drive=([0-9_]+)\ offset=([0-9]+)$ ]] || fail "locate said: $reply" || return
    SLOT=${BASH_REMATCH[1]} IMAGE_OFFSET=${BASH_REMATCH[2]}
}

# Overwrites the sector in its drive's image, behind the array's back. Sets SLOT.
corrupt() { # LUN-OFFSET
    locate "$1"
    head -c 512 /dev/urandom | write_at "$LUNBOX_DIR/drives/$SLOT.img" "$IMAGE_OFFSET" conv=fsync
}

# Leaves it with 60 errors.
wear_out() { # SLOT
    ctl "drive fault $1 soft count=60"
    until (($(attribute "drives/$1/errors") == 60)); do
        put 0 "$M"
        intact
    done
}

member_other_than() { # SLOT
    attribute groups/rg0/drives | tr ' ' '\n' | grep -vxF -m1 "$1"
}

# Loop devices and filesystems

# Sets LOOP.
attach_loop() { # FILE [OPTION...]
    LOOP=$(guarded losetup --find --show "${@:2}" "$1")
    touch "$WORK/attached-${LOOP##*/}"
    defer detach_loop "$LOOP"
}

# Once detached, the device may be another test's.
detach_loop() { # DEVICE
    rm "$WORK/attached-${1##*/}" 2>/dev/null && guarded losetup --detach "$1"
}

mount_at() { # DIRECTORY MOUNT-ARGUMENT...
    mkdir -p "$1"
    guarded mount "${@:2}" "$1"
    defer guarded umount --quiet --lazy "$1"
}

as_nobody() {
    guarded setpriv --reuid "$NOBODY" --regid "$NOBODY" --clear-groups "$@"
}

# LUNs on trial

up_with_pool() {
    up_with 'drive add 0_0_4..0_0_8 size=256M' 'pool create pool0 drives=0_0_4..0_0_8 raid=5:4+1 slice=4M' \
        'lun create lun0 size=8M pool=pool0 thin=on' || return
    truncate -s 8M model
}

# Fills a block of 4K with a letter, in one write.
stamp() { # BLOCK LETTER [DD-OPERAND...]
    printf '%4096s' '' | tr ' ' "$2" | write_at "$LUN" $(($1 * 4096)) "${@:3}"
}

# The first byte of each block, with a dot for a zero.
stamps() { # FILE BLOCKS
    read_at "$1" 0 $(($2 * 4096)) | tr '\0' . | fold -w 4096 | cut -c 1 | tr -d '\n'
}

# Servers

# One that nothing listens on, below those that the kernel hands out by itself.
free_port() {
    local port
    for ((port = 20000 + BASHPID % 10000; ; port++)); do
        grep -qs ":$(printf %04X "$port") " /proc/net/tcp /proc/net/tcp6 || break
    done
    echo "$port"
}

# The slots of 25 enclosures.
many_drives() {
    local enclosure
    for enclosure in {1,2}_{0..9} 3_{0..4}; do
        echo "drive add ${enclosure}_0..${enclosure}_59 size=128M"
    done
}

# Control groups, of either version

memory_group() { # LIMIT
    local own group limit=memory.limit_in_bytes
    own=$(sed -n 's/^[0-9]*:memory://p' /proc/self/cgroup)
    group=/sys/fs/cgroup/memory${own%/}/lunbox-test-$BASHPID
    [[ -n $own ]] || group=/sys/fs/cgroup/lunbox-test-$BASHPID limit=memory.max
    mkdir "$group" 2>/dev/null || return
    echo "$1" 2>/dev/null >"$group/$limit" || ! rmdir "$group" || return
    echo "$group"
}

times_at_limit() { # GROUP
    cat "$1/memory.failcnt" 2>/dev/null || sed -n 's/^max //p' "$1/memory.events"
}
