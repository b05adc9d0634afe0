#!/usr/bin/env bats
# The kernel's ext4 on a loop device on a LUN.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"
# shellcheck source=tests/scenario/ext4.bash
source "$BATS_TEST_DIRNAME/ext4.bash"

HOST_SYNC=on
KEEP_DIRTY=on

format_lun() {
    attach_loop "$LUN" --direct-io=on
    guarded mkfs.ext4 -q -b 4096 "$LOOP"
    detach_loop "$LOOP"
}

mount_lun() {
    attach_loop "$LUN" --direct-io=on
    mount_at "$WORK/fs" "$LOOP"
}

unmount_lun() {
    guarded umount fs
    detach_loop "$LOOP"
}

image_kib() {
    du -sk "$LUNBOX_DIR/drives" | cut -f1
}

@test "ext4 on a loop device survives two failures under load, a rebuild and two pulls" {
    needs_root "loop devices"
    ext4_survives_four_lost_drives
}

@test "fstrim gives deleted files' space back to the host" {
    needs_root "loop devices"
    up_raid 6 6
    ctl 'lun expand lun0 size=128M'
    format_lun
    mount_lun
    head -c 1M /dev/urandom >kept
    guarded cp kept fs/kept
    guarded dd if=/dev/urandom of=fs/big bs=1M count=24 conv=fsync status=none
    ctl 'cache flush'
    before=$(image_kib)

    guarded rm fs/big
    guarded sync -f fs
    guarded fstrim fs
    unmount_lun
    restart
    between "$(image_kib)" 0 $((before - 16 * K))
    guarded e2fsck -fn "$LUN"
    mount_lun
    guarded cmp kept fs/kept
}

@test "what ext4 has synced survives kill -9" {
    needs_root "loop devices"
    up_raid 5 3
    ctl 'lun expand lun0 size=64M'
    format_lun
    mount_lun
    head -c 3M /dev/urandom >kept
    guarded dd if=kept of=fs/kept bs=1M conv=fsync status=none
    is_dirty
    crash
    unmount_lun

    up
    mount_lun
    guarded cmp kept fs/kept
    unmount_lun
    guarded e2fsck -fn "$LUN"
}

@test "a LUN under a loop device is open: down and destroy are refused" {
    needs_root "loop devices"
    up_raid 1 2
    attach_loop "$LUN"
    fails 'these LUNs are open: lun0' lunbox down
    fails 'detach its loop device' lunbox lun destroy lun0
    detach_loop "$LOOP"
    lunbox down
}
