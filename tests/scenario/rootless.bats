#!/usr/bin/env bats
# A plain user's array. Root runs this file through as-plain-user.sh.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"
# shellcheck source=tests/scenario/ext4.bash
source "$BATS_TEST_DIRNAME/ext4.bash"

KEEP_DIRTY=on

# fuse2fs cannot write to a journal.
format_lun() {
    guarded mkfs.ext4 -q -b 4096 -O ^has_journal -E root_owner "$LUN"
}

mount_lun() {
    mkdir -p fs
    in_background fuse2fs "$LUN" fs -f -o fakeroot
    FUSE2FS=$!
    defer fusermount3 -uqz "$WORK/fs"
    eventually mountpoint -q fs
}

unmount_lun() {
    guarded fusermount3 -u fs
    wait "$FUSE2FS"
}

@test "ext4 under fuse2fs survives two failures under load, a rebuild and two pulls" {
    ext4_survives_four_lost_drives
}

@test "a plain user's up clears the mount of a killed daemon" {
    up_raid 5 3
    fill
    is_dirty
    crash
    up
    intact
    same "$(grep -cF " $MNT " /proc/self/mounts)" 1
    lunbox down
    lacks "$(</proc/self/mounts)" "$MNT"
}

@test "a plain user's run cleans up after a killed daemon" {
    # shellcheck disable=SC2016
    lunbox run --profile empty -- sh -c 'kill -KILL "$(cat "$LUNBOX_DIR/pid")"'
    same "$(ls -A "$TMPDIR")" ''
    lacks "$(</proc/self/mounts)" "$WORK"
}

@test "some states of ext4 under fuse2fs need repair" {
    guarded "$BATS_TEST_DIRNAME/../../examples/testing/ext4.sh" fuse2fs >said || fail "$(<said)"
    contains "$(<said)" 'exit status 4' # errors that are left uncorrected
    same "$(ls -A "$TMPDIR")" ''
}

@test "a LUN under fuse2fs is unmounted by its new name, and its array is destroyed" {
    up_raid 5 3
    lunbox mount lun0 disk --mkfs ext4
    defer fusermount3 -uqz "$WORK/disk"
    ctl 'lun rename lun0 to=old' 'lun create lun0 size=8M group=rg0'
    is luns/old/mounted "$WORK/disk"
    lunbox unmount old
    lunbox mount lun0 disk --mkfs ext4
    is luns/lun0/mounted "$WORK/disk"
    contains "$(lunbox list)" "$MNT"
    lunbox destroy array --force
    absent array
    lacks "$(</proc/self/mounts)" "$WORK"
}
