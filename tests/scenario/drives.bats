#!/usr/bin/env bats
# Drive images, slots and the system drives.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# Changes with any write to the file.
fingerprint() {
    sync "$1" # or the host may add a block of its own when it writes the file back
    stat -c '%s %b %y' "$1" && head -c 1M "$1" | cksum
}

left_untouched() { # PART-OF-MESSAGE COMMAND-THAT-SPOILS-THE-IMAGE...
    local image=$LUNBOX_DIR/drives/0_0_5.img before
    up_raid 5 3 1
    fill
    lunbox down
    "${@:2}" "$image"
    before=$(fingerprint "$image")

    up 2>said
    contains "$(<said)" "drives/0_0_5.img $1"
    is drives/0_0_5/state foreign
    put 0 "$M"
    ctl 'clock advance 5m'
    await_optimal
    intact
    lunbox down
    same "$(fingerprint "$image")" "$before"

    mv "$image" spoilt.img
    up
    fails "spoilt.img $1" lunbox drive add 1_0_0 image=spoilt.img
    same "$(fingerprint spoilt.img)" "$before"
}

damage_label() {
    printf 'damage' | write_at "$1" 26
}

raise_format() {
    probe raise-format 1 <>"$1"
}

@test "the default profile is as documented, and the empty one has the system drives only" {
    up
    is groups/rg0/level 6
    is groups/rg0/drives '0_0_4 0_0_5 0_0_6 0_0_7 0_0_8 0_0_9'
    is luns/lun0/size $((8 * G))
    is drives/0_0_11/state unbound
    is drives/0_0_11/size $((16 * G))
    between "$(stat -c %s "$LUNBOX_DIR/drives/0_0_4.img")" $((16 * G + 1)) $((18 * G))
    between "$(attribute groups/rg0/size)" $((4 * (16 * G - 64 * M - 16 * G / 1000))) $((64 * G))
    same "$(lunbox run --profile empty -- lunbox drive list --json | jq -c 'map(.state)')" \
        '["system","system","system","system"]'
}

@test "pull, insert and move follow a drive by its serial" {
    up_raid 5 3
    fill
    serial=$(attribute drives/0_0_5/serial)
    ctl 'drive move 0_0_5 to=7_9_59'
    is groups/rg0/state optimal
    is drives/7_9_59/serial "$serial"
    ctl 'drive pull 7_9_59'
    absent "$LUNBOX_DIR/drives/7_9_59.img"
    [ -f "$LUNBOX_DIR/shelf/$serial.img" ]
    ctl "drive insert 3_0_0 serial=$serial"
    await_optimal
    is groups/rg0/drives '0_0_4 3_0_0 0_0_6'
    intact
}

@test "renaming images while down is re-cabling, and deleting one is losing a drive" {
    up_raid 6 4 1
    fill
    lunbox down
    cd "$LUNBOX_DIR/drives"
    mv 0_0_4.img 5_0_0.img
    mv 0_0_0.img 0_0_4.img
    mv 0_0_5.img 0_0_0.img
    cd "$WORK"
    up
    is array/health ok
    is groups/rg0/drives '5_0_0 0_0_0 0_0_6 0_0_7'
    is drives/0_0_4/state system

    lunbox down
    rm "$LUNBOX_DIR/drives/0_0_6.img"
    up
    is groups/rg0/state degraded
    intact
    ctl 'clock advance 5m'
    await_optimal
    intact
}

@test "the directory can be moved and copied while down" {
    up_raid 5 3
    fill
    ctl 'drive pull 0_0_4'
    lunbox down
    cp -a --sparse=always array copy
    mv array 'moved here'
    for directory in copy 'moved here'; do
        use_array "$WORK/$directory"
        up
        ctl 'drive insert 0_0_4'
        await_optimal
        intact
    done
}

@test "any one system drive holds the configuration" {
    up_raid 1 2
    fill
    lunbox down
    for kept in 0 1 2 3; do
        cp -a --sparse=always array "with-$kept"
        use_array "$WORK/with-$kept"
        find "$LUNBOX_DIR/drives" -name '0_0_[0-3].img' ! -name "0_0_$kept.img" -delete
        up
        contains "$(alerts)" 'only 1 of the 4 system drives'
        intact
        ctl 'lun create more size=1M group=rg0'
    done
}

@test "with no system drive, configuration commands give EROFS and I/O goes on" {
    up_raid 5 3
    ctl 'drive pull 0_0_0..0_0_3'
    fails 'Read-only file system' tell control 'lun create more size=1M group=rg0'
    fails 'no system drive is in reach' lunbox lun destroy lun0
    absent "$MNT/luns/more"
    fill
    intact
    ctl 'drive insert 0_0_2' 'lun create more size=1M group=rg0' 'drive insert 0_0_0,0_0_1,0_0_3'
    ctl 'drive pull 0_0_2'
    restart
    is luns/more/state online
}

@test "up refuses an array with no system drive, and keeps the others" {
    up_raid 1 2
    fill
    lunbox down
    mkdir aside
    mv "$LUNBOX_DIR"/drives/0_0_[0-3].img aside
    fails 'no system drive' lunbox up
    mv aside/* "$LUNBOX_DIR/drives"
    up
    intact
}

@test "replace puts a blank drive in the slot, for a member or a system drive" {
    up_raid 5 3
    fill
    old=$(attribute drives/0_0_5/serial)
    ctl 'drive fail 0_0_5' 'drive replace 0_0_5' 'drive replace 0_0_0' 'clock advance 5m'
    await_optimal
    lacks "$(attribute drives/0_0_5/serial)" "$old"
    [ -f "$LUNBOX_DIR/shelf/$old.img" ]
    is array/health ok
    ctl 'drive pull 0_0_1..0_0_4'
    restart
    intact
}

@test "image= takes a new or blank file elsewhere, relative to the caller" {
    up_with
    truncate -s 200M blank.img
    lunbox drive add 1_0_0 image=blank.img
    lunbox drive add 1_0_1 size=128M 'image=new one.img'
    is drives/1_0_1/image "$WORK/new one.img"
    between "$(attribute drives/1_0_0/size)" $((180 * M)) $((200 * M))
    ctl 'group create rg0 level=0 drives=1_0_0,1_0_1' 'lun create lun0 size=8M group=rg0'
    truncate -s 8M model
    fill
    fails 'of this array already' lunbox drive add 1_0_2 image=blank.img
    ctl 'drive pull 1_0_0' 'drive insert 1_0_5 from=1_0_0'
    restart
    intact
    same "$(stat -c %s blank.img)" $((200 * M))
}

@test "image= takes a block device" {
    needs_root "loop devices"
    truncate -s 300M device.img
    attach_loop device.img
    up_raid 1 2
    fill
    ctl "drive add 1_0_0 image=$LOOP" 'drive fail 0_0_4' 'clock advance 5m'
    await_optimal
    ctl 'drive pull 0_0_5'
    restart
    is groups/rg0/drives '1_0_0 0_0_5'
    intact
}

@test "an image with other data is foreign and never written until it is formatted" {
    up_raid 1 2
    fill
    truncate -s 300M precious.img
    mkfs.ext4 -q precious.img
    before=$(fingerprint precious.img)
    lunbox drive add 1_0_0 image=precious.img
    is drives/1_0_0/state foreign
    ctl 'drive fail 0_0_4' 'clock advance 5m' 'drive add 1_0_1 size=128M'
    fails 'is foreign' lunbox group create rg1 level=1 drives=1_0_0,1_0_1
    restart
    is groups/rg0/state degraded
    same "$(fingerprint precious.img)" "$before"

    fails 'only a foreign drive' lunbox drive format 0_0_5
    ctl 'drive format 1_0_0'
    await_optimal
    ctl 'drive pull 0_0_5'
    intact
}

@test "another array's drive is foreign" {
    up_raid 1 2
    lunbox down
    before=$(fingerprint array/drives/0_0_4.img)
    use_array "$WORK/other"
    up_with "drive add 1_0_0 image=$WORK/array/drives/0_0_4.img"
    is drives/1_0_0/state foreign
    contains "$(attribute drives/1_0_0/reason)" 'belongs to another array'
    same "$(fingerprint array/drives/0_0_4.img)" "$before"
}

@test "drives of 64T work to their last sector, and stay sparse" {
    up_with 'drive add 0_0_4..0_0_7 size=64T' 'group create rg0 level=6 drives=0_0_4..0_0_7'
    size=$(attribute groups/rg0/size)
    between "$size" $((127 * K * G)) $((128 * K * G))
    ctl "lun create lun0 size=$size group=rg0"
    head -c 1M /dev/urandom >piece
    write_at "$LUN" 0 <piece
    write_at "$LUN" $((size - M)) <piece
    ctl 'cache flush' 'drive move 0_0_6 to=1_0_0' 'drive pull 0_0_4,0_0_5'
    restart
    read_at "$LUN" 0 "$M" | cmp - piece
    read_at "$LUN" $((size - M)) "$M" | cmp - piece
    between "$(du -sxm --exclude=nvram "$LUNBOX_DIR" | cut -f1)" 0 200
}

@test "an image with a damaged label is named and left untouched" {
    left_untouched 'has a damaged label' damage_label
}

@test "an image with a newer format is named and left untouched" {
    left_untouched 'has a newer format' raise_format
}
