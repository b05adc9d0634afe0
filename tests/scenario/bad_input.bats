#!/usr/bin/env bats
# Bad input fails with a message that names the cause, and changes nothing.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

snapshot() {
    attribute status.json
    ls "$LUNBOX_DIR/drives" "$LUNBOX_DIR/shelf"
}

up_to_refuse() {
    up_raid 5 3 2
    ctl 'drive add 1_0_0 type=flash size=128M'
    BEFORE=$(snapshot)
}

refused() { # COMMAND PART-OF-MESSAGE
    fails 'dd: error writing' tell control "$1"
    contains "$(attribute last-error)" "$2"
}

nothing_changed() {
    same "$(snapshot)" "$BEFORE"
}

# The bad line is the fifth.
profile_refused() { # COMMAND PART-OF-MESSAGE
    printf '%s\r\n' '# a comment' 'drive add 0_0_4..0_0_8 size=128M' '' \
        'group create rg0 level=5 drives=0_0_4..0_0_6' "$1" 'clock pause' >bad.profile
    use_array "$WORK/new/array"
    fails 'profile bad.profile, line 5: ' lunbox up --profile bad.profile
    # shellcheck disable=SC2154
    contains "$message" "$2"
    absent new
}

@test "an unknown word is refused, with the nearest suggested" {
    up_to_refuse
    refused 'drvie fail 0_0_4' "did you mean 'drive'"
    refused 'drive pul 0_0_4' "did you mean 'pull'"
    refused 'drive add 2_0_0 szie=1G' "did you mean 'size'"
    refused 'drive add 2_0_0 size=1G type=nlsas' "did you mean 'nl-sas'"
    refused 'group create rg1 level=7 drives=0_0_7,0_0_8' 'use one of 0, 1, 10, 3, 5, 6'
    refused 'drive fail 0_0_4 0_0_5' "'0_0_5' is not expected"
    refused 'drive add 2_0_0 size=1G size=2G' 'is given twice'
    refused 'drive add 2_0_0 image="open' 'a quote is not closed'
    nothing_changed
}

@test "a bad or overflowing number is refused" {
    up_to_refuse
    for size in '' -1 abc 1X 1,5G 0x100 1e9 1..5G; do
        refused "lun create new group=rg0 size=$size" "size '$size' is not a size"
    done
    for size in 18446744073709551616 9223372036854775808 16777216T 99999999999999999999999999999G; do
        refused "lun create new group=rg0 size=$size" 'is too large'
    done
    refused 'lun create new group=rg0 size=9223372036854775296' 'does not fit'
    refused 'lun create new group=rg0 size=0' '512-byte sectors'
    refused 'lun create new group=rg0 size=1000' 'try 512'
    refused 'lun expand lun0 size=4M' 'cannot shrink'
    refused 'drive add 2_0_0 size=127M' 'from 128M to 64T'
    refused 'drive add 2_0_0 size=65T' 'from 128M to 64T'
    refused 'clock advance -5m' 'is not a time'
    refused 'clock advance 99999999999999999999h' 'is too large'
    refused 'clock set speed=0' 'is not a speed'
    refused 'group hold rg0 at=101%' 'is too large'
    refused 'lun set lun0 mode=888' 'octal'
    nothing_changed
}

@test "a bad slot or name is refused" {
    up_to_refuse
    for slot in 8_0_0 0_10_0 0_0_60 0_0 0_0_4294967300 '2_0_0,' 2_0_0..; do
        refused "drive add $slot size=1G" 'is not a slot'
    done
    refused 'drive add 2_0_5..2_0_1 size=1G' 'runs backwards'
    refused 'drive pull 0_0_4,0_0_4' 'named twice'
    for name in .hidden -dash a/b .. "$(printf 'n%.0s' {1..64})"; do
        refused "lun create $name size=1M group=rg0" 'is not a name'
    done
    refused 'lun create lun0 size=1M group=rg0' 'exists already'
    refused 'lun create new size=1M group=rg9' 'there is no group rg9'
    nothing_changed
}

@test "an occupied or empty slot is refused, for the whole list" {
    up_to_refuse
    refused 'drive add 0_0_9,0_0_8 size=1G' 'slot 0_0_8 is occupied'
    refused 'drive move 0_0_4 to=0_0_5' 'slot 0_0_5 is occupied'
    refused 'drive insert 0_0_4' 'slot 0_0_4 is occupied'
    refused 'drive insert 3_0_0' 'no drive has been pulled'
    refused 'drive pull 0_0_4,3_0_0' 'slot 3_0_0 is empty'
    refused 'drive fail 0_0_4,3_0_0' 'slot 3_0_0 is empty'
    nothing_changed
}

@test "a group of mixed types, of busy drives or of a wrong count is refused" {
    up_to_refuse
    refused 'group create rg1 level=1 drives=0_0_7,1_0_0' '0_0_7 is sas but 1_0_0 is flash'
    refused 'group create rg1 level=1 drives=0_0_7,0_0_4' 'member of group rg0'
    refused 'group create rg1 level=6 drives=0_0_7,0_0_8' 'level 6 takes'
    refused 'group create rg1 level=0 drives=2_0_0..2_0_16' 'not 17'
    refused 'group create rg0 level=1 drives=0_0_7,0_0_8' 'exists already'
    nothing_changed
}

@test "a LUN that does not fit is refused, with what would" {
    up_to_refuse
    free=$(attribute groups/rg0/free)
    refused "lun create new size=$((free + 512)) group=rg0" "($free bytes)"
    refused 'lun expand lun0 size=1G' 'does not fit'
    nothing_changed
}

@test "what is open or in use is not destroyed" {
    up_to_refuse
    exec {open}<"$LUN"
    refused 'lun destroy lun0' 'LUN lun0 is open'
    exec {open}<&-
    refused 'group destroy rg0' 'in use by LUN lun0'
    nothing_changed
    ctl 'lun destroy lun0' 'group destroy rg0'
}

@test "an image that cannot be a drive is refused" {
    up_to_refuse
    mkfifo fifo
    refused "drive add 2_0_0 image=$WORK/tmp" "$WORK/tmp"
    refused "drive add 2_0_0 image=$WORK/fifo" 'neither a file nor a block device'
    refused "drive add 2_0_0 image=$WORK/new.img" 'give size='
    refused "drive add 2_0_0 size=1G image=$WORK/no/where.img" 'No such file or directory'
    refused "drive add 2_0_0,2_0_1 size=1G image=$WORK/new.img" 'give one slot'
    absent new.img
    nothing_changed
}

@test "a line over 64 KiB is refused, and no part of it runs" {
    up_to_refuse
    refused "$(printf '%65537s' 'drive fail 0_0_4')" 'the limit is 64 KiB'
    fails 'Argument list too long' guarded dd if=<(yes ' ' | tr -d '\n') of="$CTL/control" bs=4k \
        iflag=fullblock
    exits 2 'the limit is 64 KiB' lunbox drive fail "$(printf '%70000s' 0_0_4)"
    fails 'dd: error writing' feed control < <(printf 'drive fail 0_0_4\0\n')
    nothing_changed
    ctl "$(printf '%65536s' 'drive fail 0_0_4')"
    is drives/0_0_4/state failed
}

@test "a profile that fails names the line and leaves nothing behind" {
    profile_refused 'lun craete a size=1M group=rg0' "did you mean 'create'"
    profile_refused 'lun create a size=99999999999999999999 group=rg0' 'is too large'
    profile_refused 'drive add 0_0_3 size=1G' 'is occupied'
    profile_refused 'lun create a size=1G group=rg0' 'does not fit'
    profile_refused 'group create rg1 level=1 drives=0_0_6,0_0_7' 'is in use'
    profile_refused 'array stop' 'cannot stop'
    profile_refused "$(printf '%65537s' x)" 'the limit is 64 KiB'
}

@test "a profile's drives are as they would be if its lines were commands" {
    printf '%s\n' 'drive add 1_0_0 size=128M' 'enclosure off 1_0' 'drive add 1_0_1 size=128M' \
        'group create rg0 level=0 drives=1_0_1' >dark
    fails 'line 4' lunbox up --profile ./dark
    printf '%s\n' 'drive add 0_0_4,0_0_5 size=128M' 'group create rg0 level=1 drives=0_0_4,0_0_5' \
        'spares set delay=0' 'drive fail 0_0_4' 'drive add 0_0_6 size=128M' \
        'group create rg1 level=0 drives=0_0_6' >degraded
    fails 'line 6: drive 0_0_6 is in use' lunbox up --profile ./degraded
}

@test "a profile that fails gives back the directory and the images that it was given" {
    mkdir array
    truncate -s 200M blank.img
    printf '%s\n' 'drive add 1_0_0 image=blank.img' 'drive add 1_0_1 size=128M image=new.img' \
        'drive add 1_0_2 size=128M type=flash' 'group create rg0 level=5 drives=1_0_0..1_0_2' >bad
    fails 'line 4: a group cannot mix drive types' lunbox up --profile ./bad
    same "$(ls -A array)" ''
    absent new.img
    cmp blank.img <(head -c 200M /dev/zero)
}

@test "a profile that is over 16 MiB, endless, binary or missing is refused" {
    truncate -s $((16 * M + 1)) huge
    fails 'the limit is 16 MiB' lunbox up --profile ./huge
    fails 'the limit is 16 MiB' lunbox up --profile <(yes '# comment')
    printf '\x7fELF\2\1\1\0\0\0' >binary
    fails 'line 1: the line is not text' lunbox up --profile ./binary
    fails "did you mean 'default'" lunbox up --profile defualt
    fails 'No such file or directory' lunbox up --profile ./missing
    fails 'Is a directory' lunbox up --profile ./tmp
    absent "$LUNBOX_DIR"
}

@test "a word that needs no key is refused with one" {
    up_raid 1 2
    exits 2 fault lunbox drive fault 0_0_4 fault=soft
    exits 2 recording lunbox lun record lun0 recording=on
}

@test "a command on the hardware that cannot be saved says so" {
    up_raid 1 2
    ctl 'drive fault 0_0_4 soft'
    mkdir -p "$LUNBOX_DIR/hardware.new/in-the-way"
    fails hardware lunbox power fault battery-a
    fails hardware lunbox drive fail 0_0_5
    fails hardware lunbox drive fault 0_0_5 soft
    fails hardware lunbox enclosure off 0_0
    is array/health ok
    fails 'may be back after a restart' lunbox drive heal 0_0_4
    rm -r "$LUNBOX_DIR/hardware.new"
    restart
    is array/health ok
    is drives/0_0_4/faults ''
}
