#!/usr/bin/env bats
# Drives that hold older data than they should, and say nothing of it.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

image() { # SLOT
    echo "$LUNBOX_DIR/drives/$1.img"
}

@test "a read catches the writes that a drive has dropped, also after a crash" {
    up_raid 5 3
    fill
    restart
    ctl 'drive fault 0_0_5 lost-write'
    put 0 $((128 * K))
    ctl 'drive heal 0_0_5'
    restart
    intact
    is groups/rg0/repaired 128
    is drives/0_0_5/errors 1

    ctl 'drive fault 0_0_6 lost-write'
    fill
    crash
    up
    ctl 'drive heal 0_0_6'
    intact
}

@test "with no redundancy, a dropped write gives EIO and is listed until it is written again" {
    up_raid 0 1
    fill
    restart
    ctl 'drive fault 0_0_4 lost-write'
    put "$M" $((64 * K))
    ctl 'drive heal 0_0_4'
    fails "$EIO" read_at "$LUN" "$M" 512
    is luns/lun0/lost "$M $((64 * K))"
    put "$M" $((64 * K))
    is luns/lun0/lost ''
    intact
}

@test "an upgraded array catches a dropped write over data of format 1" {
    thaw format-1
    up
    local lun=$MNT/luns/r1
    read_at "$lun" 0 "$(stat -c %s "$lun")" >model
    ctl 'lun set r1 fast-cache=off'
    local place
    place=$(lunbox lun locate r1 offset=0)
    place=${place%% *}
    ctl "drive fault ${place#drive=} lost-write"
    LUN=$lun put 0 $((64 * K))
    ctl "drive heal ${place#drive=}"
    restart
    LUN=$lun intact
    is groups/r1/repaired 128
}

@test "an older image that is inserted is rebuilt in full" {
    up_raid 5 3
    fill
    restart
    cp --sparse=always "$(image 0_0_5)" older.img
    fill
    local serial
    serial=$(attribute drives/0_0_5/serial)
    ctl 'drive pull 0_0_5'
    cp --sparse=always older.img "$LUNBOX_DIR/shelf/$serial.img"
    ctl 'drive insert 0_0_5'
    await_optimal
    contains "$(attribute events)" "rebuilds drive $serial in full"
    ctl 'drive fail 0_0_4'
    intact
}

@test "with only older images, a LUN is offline until that is accepted" {
    up_raid 1 2
    fill
    lunbox down
    mkdir older
    cp --sparse=always "$(image 0_0_4)" "$(image 0_0_5)" model older
    up
    fill
    lunbox down
    cp --sparse=always older/*.img "$LUNBOX_DIR/drives"
    up
    contains "$(attribute status)" 'its images are older copies'
    fails "$EIO" read_at "$LUN" 0 512

    ctl 'lun accept-loss lun0'
    cp older/model model
    intact
    restart
    intact
}

@test "an older image that is written over a member in use does not pass for it" {
    up_raid 5 3
    fill
    restart
    cp --sparse=always "$(image 0_0_5)" older.img
    fill
    dd if=older.img of="$(image 0_0_5)" bs=4k conv=notrunc,sparse status=none
    restart
    await_optimal
    contains "$(attribute events)" 'in full: its image is an older copy'
    ctl 'drive fail 0_0_4'
    intact
}

@test "a format 1 image is an older copy once its group has been upgraded, though it is only read" {
    thaw format-1-vaulted
    cp --sparse=always "$(image 1_0_0)" older.img
    up
    ctl 'enclosure on 1_0'
    lunbox down
    cp --sparse=always older.img "$(image 1_0_0)"
    up
    contains "$(attribute events)" 'in full: its image is an older copy'
}

@test "a drive that left before the upgrade is rebuilt in full" {
    thaw format-1
    up
    ctl 'drive insert 0_0_19'
    await group r5 state=optimal
    contains "$(attribute events)" 'in full: it left before the upgrade'
}
