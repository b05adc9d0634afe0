#!/usr/bin/env bats
# Starting, stopping and sharing the mount.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

KEEP_DIRTY=on

# Unlike `timeout`, this returns even if the command cannot be killed.
answers() {
    in_background "$@"
    local pid=$!
    eventually has_ended "$pid" || fail "no answer to: $*"
    wait "$pid"
}

is_waiting_for() { # PID FILE
    [[ $(readlink "/proc/$1/fd/0") == "$2" && $(<"/proc/$1/stat") == *') '[SD]' '* ]]
}

# Group `slow` has a drive that is a LUN of a second array, which is then suspended under more
# readers than the first has threads.
stall_a_drive() {
    use_array "$WORK/backing"
    up_with 'drive add 0_0_4,0_0_5 size=512M' 'group create rg0 level=0 drives=0_0_4,0_0_5' \
        'lun create lun0 size=256M group=rg0'
    BACKING=$DAEMON
    local image=$LUN
    use_array "$WORK/array"
    up_raid 5 3
    fill
    ctl 'array set drive-timeout=1h' "drive add 1_0_0 size=128M image=$image" 'drive add 1_0_1,1_0_2 size=128M' \
        'group create slow level=5 drives=1_0_0..1_0_2' 'lun create stuck size=8M group=slow' \
        'lun create doomed size=8M group=slow'
    write_at "$MNT/luns/stuck" 0 <model
    write_at "$MNT/luns/doomed" 0 <model
    empty_cache

    defer signal_own CONT "$BACKING"
    kill -STOP "$BACKING"
    # Parity has left the first member by 1M.
    # shellcheck disable=SC2016
    in_background bash -c 'for i in {1..100}; do
            dd if="$0" of="read-$i" bs=128k skip=8 count=1 status=none &
        done
        echo $! >last-reader
        wait' "$MNT/luns/stuck"
    READERS=$!
    eventually test -e read-100 -a -s last-reader
    eventually is_waiting_for "$(<last-reader)" "$MNT/luns/stuck"
}

readers_finish() {
    kill -CONT "$BACKING"
    wait "$READERS"
    same "$(cksum read-* | cut -d' ' -f1,2 | uniq)" "$(read_at model "$M" $((128 * K)) | cksum)"
}

@test "fsync of a control file does not turn off fsync of LUNs" {
    up_raid 6 4
    guarded sync "$CTL/status" "$CTL/control" "$CTL"
    put 4096 100000 conv=fsync
    crash
    up
    intact

    # Only an fsync that reaches the array can fail.
    put 0 4096
    ctl 'drive pull 0_0_4..0_0_6'
    guarded sync "$CTL/status"
    fails "$EIO" guarded sync "$LUN"
}

@test "fallocate and lseek on a control file do not turn them off for LUNs" {
    up_raid 5 3
    put 0 "$M"
    fails 'fallocate' guarded fallocate --punch-hole --length 1 "$CTL/control"
    fails 'Invalid argument' guarded probe seek-hole 0 <"$CTL/events"
    zero 0 4096 --punch-hole
    intact
    between "$(guarded probe seek-hole 4096 <"$LUN")" "$M" $((2 * M))
}

@test "up after kill -9 clears the stale mount and has every acknowledged write" {
    up_raid 6 6
    fill
    put 777 70000
    is_dirty
    crash
    fails 'is not running' lunbox status
    up
    intact
    same "$(grep -cF " $MNT " /proc/self/mounts)" 1
    verifies_clean
}

@test "up straight after kill -9 waits for the daemon to go" {
    up_raid 1 2
    fill
    kill -KILL "$DAEMON"
    up
    intact
}

@test "down after kill -9 clears the stale mount" {
    up_with
    crash
    exits 0 'is not running' lunbox down
    lacks "$(</proc/self/mounts)" "$MNT"
}

@test "down returns when the daemon is gone, and up works at once" {
    up_raid 5 3
    for round in 1 2 3; do
        put $((round * 1000)) 5000
        lunbox down
        absent "$LUNBOX_DIR/pid"
        lacks "$(</proc/self/mounts)" "$MNT"
        eventually has_ended "$DAEMON"
        up
    done
    intact
}

@test "a second up is refused and disturbs nothing" {
    up_raid 1 2
    fill
    fails 'already running' lunbox up
    fails 'already running' lunbox up --mount elsewhere
    fails 'another array is mounted' lunbox up second --mount "$MNT"
    absent second
    absent elsewhere
    same "$(<"$LUNBOX_DIR/pid")" "$DAEMON"
    intact
}

@test "down names the open LUNs, and --force stops anyway" {
    up_raid 1 2
    fill
    exec {open}<"$LUN"
    fails 'these LUNs are open: lun0' lunbox down
    put 0 512
    lunbox down --force
    exec {open}<&-
    up
    intact
}

@test "SIGTERM and an unmount both stop the daemon cleanly" {
    up_raid 1 2
    fill
    kill -TERM "$DAEMON"
    eventually has_ended "$DAEMON"
    lacks "$(</proc/self/mounts)" "$MNT"
    up
    guarded fusermount3 -u "$MNT"
    eventually has_ended "$DAEMON"
    up
    same "$(attribute events | grep -c 'array - stopped')" 2
    intact
}

@test "an image inside the array's own mount is refused" {
    up_raid 1 2
    ln -s "$LUN" link
    for image in "$LUN" link array/mnt/luns/../luns/lun0 "$MNT/new.img"; do
        fails "own mount" lunbox drive add 1_0_0 size=128M "image=$image"
    done
    absent "$CTL/drives/1_0_0"
    intact
}

@test "an image that reaches the array's own mount through a loop device is refused" {
    needs_root "loop devices"
    up_raid 1 2
    ctl 'lun expand lun0 size=160M'
    attach_loop "$LUN"
    fails "own mount" lunbox drive add 1_0_0 "image=$LOOP"
    guarded mkfs.ext4 -q "$LOOP"
    mount_at "$WORK/fs" "$LOOP"
    fails "own mount" lunbox drive add 1_0_0 size=128M image=fs/drive.img
    absent fs/drive.img
}

@test "a suspend fails no drive, and the array clock does not count it" {
    up_raid 6 6 1
    fill
    ctl 'spares set delay=4s' 'drive pull 0_0_4' 'clock resume'
    kill -STOP "$DAEMON"
    in_background dd if="$LUN" of=copy bs=1M status=none
    reader=$!
    fails 'does not answer' lunbox wait idle timeout=3s
    kill -CONT "$DAEMON"
    ctl 'clock pause'

    between "$(attribute clock/now)" 0 3
    is drives/0_0_10/state unbound
    same "$(attribute status.json | jq '[.drives[] | select(.state == "member")] | length')" 5
    wait "$reader"
    cmp copy model
}

@test "without --allow-other another user sees nothing" {
    needs_root "a second user"
    chmod 755 "$WORK"
    up_raid 1 2
    ctl 'lun set lun0 mode=666'
    fails "$EACCES" as_nobody cat "$CTL/status"
    fails "$EACCES" as_nobody head -c 1 "$LUN"
}

@test "with --allow-other the modes decide what another user may do" {
    needs_root "a second user"
    chmod 755 "$WORK"
    UP_OPTIONS=(--allow-other)
    up_raid 1 2
    fill
    same "$(as_nobody cat "$CTL/groups/rg0/state")" optimal
    fails "$EACCES" as_nobody tee "$CTL/drives/0_0_4/control" <<<fail
    fails "$EACCES" as_nobody tee "$CTL/luns/lun0/mode" <<<666
    fails "$EACCES" as_nobody head -c 1 "$LUN"
    fails 'not permitted' as_nobody chmod 666 "$LUN"

    ctl 'lun set lun0 mode=644'
    as_nobody dd if="$LUN" bs=1M status=none | cmp - model
    fails "$EACCES" as_nobody dd of="$LUN" conv=notrunc <<<x
    guarded chmod 666 "$LUN"
    head -c 100 model | as_nobody dd of="$LUN" conv=notrunc status=none
    ctl 'lun set lun0 mode=600'
    fails "$EACCES" as_nobody head -c 1 "$LUN"

    attach_loop "$LUN"
    guarded cmp "$LOOP" model
    is groups/rg0/state optimal
}

@test "chmod and mode= are one setting, which survives a restart" {
    up_raid 1 2
    same "$(guarded stat -c %a "$LUN")" 600
    guarded chmod 640 "$LUN"
    is luns/lun0/mode 640
    ctl 'lun set lun0 mode=660'
    restart
    same "$(guarded stat -c %a "$LUN")" 660
    fails 'not permitted' guarded chmod 666 "$CTL/control"
}

@test "the control tree and other groups answer while a drive is stalled" {
    stall_a_drive
    answers lunbox status
    answers cat "$CTL/status.json" "$CTL/events" "$CTL"/drives/1_0_0/state >/dev/null
    answers dd if="$LUN" of=copy bs=1M status=none
    cmp copy model
    answers dd if=model of="$LUN" bs=1M conv=fsync status=none
    answers lunbox drive fail 0_0_4
    answers lunbox drive heal 0_0_4
    answers lunbox drive heal 1_0_0
    answers lunbox lun create other size=1M group=rg0
    same "$(cat read-* | wc -c)" 0
    readers_finish
    is groups/slow/state optimal
}

@test "an image that stalls past the limit goes offline, and can return once its I/O has" {
    stall_a_drive
    answers lunbox array set drive-timeout=1s
    await drive 1_0_0 state=offline
    contains "$(attribute drives/1_0_0/reason)" 'timed out'
    write_at "$MNT/luns/doomed" 0 <model
    empty_cache
    fails 'still stalled' lunbox drive heal 1_0_0
    readers_finish
    ctl 'array set drive-timeout=1h'
    eventually lunbox drive heal 1_0_0
    await group slow state=optimal
    ctl 'drive fail 1_0_1'
    read_at "$MNT/luns/doomed" 0 $((8 * M)) | cmp - model
}

@test "an image that stalls while idle does not hold up the command that unplugs it" {
    stall_a_drive
    readers_finish
    ctl 'array set drive-timeout=1s'
    kill -STOP "$BACKING"
    answers lunbox drive fail 1_0_0
    kill -CONT "$BACKING"
    ctl 'array set drive-timeout=1h'
    eventually lunbox drive heal 1_0_0
    await group slow state=optimal
    read_at "$MNT/luns/doomed" 0 $((8 * M)) | cmp - model
}

@test "a suspend counts against no drive's time limit" {
    stall_a_drive
    readers_finish
    ctl 'cache drop' 'array set drive-timeout=3s'
    kill -STOP "$BACKING"
    in_background dd if="$MNT/luns/stuck" of=copy bs=1M status=none
    reader=$!
    eventually is_waiting_for "$reader" "$MNT/luns/stuck"
    kill -STOP "$DAEMON"
    fails 'does not answer' lunbox wait idle timeout=3s
    kill -CONT "$DAEMON"
    answers lunbox status
    kill -CONT "$BACKING"
    wait "$reader"
    cmp copy model
    is groups/slow/state optimal
}

@test "the control tree answers while a stalled drive is being failed" {
    stall_a_drive
    answers lunbox drive fail 1_0_0
    answers lunbox status
    answers lunbox clock advance 1s
    readers_finish
    is groups/slow/state degraded
}

@test "a command that waits for a stalled drive holds up no other" {
    stall_a_drive
    in_background lunbox lun destroy doomed
    destroyer=$!
    eventually absent "$MNT/luns/doomed"
    answers lunbox status
    answers lunbox drive fail 0_0_4
    answers lunbox drive heal 0_0_4
    readers_finish
    wait "$destroyer"
}

@test "a cache flush that waits for a stalled drive holds up no other command" {
    stall_a_drive
    answers dd if=model of="$MNT/luns/doomed" bs=1M seek=2 count=1 conv=notrunc status=none
    put 0 "$M"
    in_background lunbox cache flush
    flusher=$!
    # Nothing else cleans lun0, so the flush has begun.
    await lun lun0 dirty=0
    answers lunbox status
    answers lunbox cache drop
    answers lunbox cache set max-age=2h
    answers lunbox sp fail a
    answers lunbox sp boot a
    answers lunbox lun create other size=1M group=rg0
    answers dd if="$LUN" of=copy bs=1M status=none
    cmp copy model
    is luns/doomed/dirty "$M"
    run has_ended "$flusher"
    same "$status" 1

    readers_finish
    wait "$flusher"
    is luns/doomed/dirty 0
}

refuses_to_open() { # FILE
    ! guarded dd if="$1" count=0 status=none 2>/dev/null
}

@test "a down that waits for a stalled drive lets in the command that frees it" {
    stall_a_drive
    readers_finish
    kill -STOP "$BACKING"
    answers dd if=model of="$MNT/luns/doomed" bs=1M seek=2 count=1 conv=notrunc status=none
    in_background lunbox down
    stopper=$!
    eventually refuses_to_open "$LUN"
    answers lunbox status
    answers lunbox drive fail 1_0_0
    fails 'being stopped already' lunbox array stop
    kill -CONT "$BACKING"
    wait "$stopper"
    up
    read_at "$MNT/luns/doomed" $((2 * M)) "$M" | cmp - <(read_at model 0 "$M")
}

backlog_exceeds() { # BYTES
    local file
    file=$(find "/proc/$DAEMON/fd" -lname "$LUNBOX_DIR/#*")
    (($(stat -Lc %s "$file") > $1))
}

@test "large writes that pile up behind a stalled drive wait outside memory, and all land" {
    stall_a_drive
    kill -CONT "$BACKING"
    ctl 'lun expand doomed size=24M' 'cache set write=off'
    head -c 24M /dev/urandom >data
    kill -STOP "$BACKING"
    writers=()
    for i in {0..23}; do
        in_background dd if=data of="$MNT/luns/doomed" bs=1M skip="$i" seek="$i" count=1 \
            conv=notrunc status=none
        writers+=("$!")
    done
    eventually backlog_exceeds $((12 * M))
    answers lunbox status

    readers_finish
    for pid in "${writers[@]}"; do
        wait "$pid"
    done
    run backlog_exceeds 0
    same "$status" 1
    read_at "$MNT/luns/doomed" 0 $((24 * M)) | cmp - data
}

@test "the pid file keeps nothing of a killed daemon's" {
    up_raid 5 3
    crash
    echo 123456789012 >"$LUNBOX_DIR/pid"
    up
    same "$(<"$LUNBOX_DIR/pid")" "$(attribute array/pid)"
}
