#!/usr/bin/env bats
# Finding arrays and deleting them.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

listed() {
    lunbox list --json | jq -r --arg work "$WORK" \
        '.[] | select(.mount | startswith($work)) | "\(.directory) \(.state) \(.pid) \(.mount)"'
}

on_terminal() { # ANSWER COMMAND
    echo "$1" | guarded script -qec "$2" /dev/null
}

@test "list shows running, suspended and dead arrays, wherever they are mounted" {
    exits 0 "created a new array in $LUNBOX_DIR" up --profile empty
    local first
    first=$(<array/pid)
    lunbox down
    exits 0 '' up
    lacks "$message" created
    first=$(<array/pid)
    use_array "$WORK/other" "$WORK/some where"
    up --profile empty --mount "$MNT"
    same "$(listed)" "$WORK/array running $first $WORK/array/mnt"$'\n'"$WORK/other running $DAEMON $MNT"
    kill -STOP "$DAEMON"
    eventually grep -q 'State:.T' "/proc/$DAEMON/status"
    kill -KILL "$first"
    eventually has_ended "$first"
    same "$(listed)" "$WORK/array dead null $WORK/array/mnt"$'\n'"$WORK/other suspended $DAEMON $MNT"
    contains "$(lunbox list | tr -s ' ')" "$WORK/array dead - $WORK/array/mnt"
    kill -CONT "$DAEMON"
    lunbox destroy array --force
    lunbox destroy other --force
    same "$(listed)" ''
    absent array
    absent other
}

@test "destroy asks on a terminal, and leaves nothing of an array that has used everything" {
    needs_program script
    up_with_pool
    ctl 'drive add 0_0_9..0_0_12 size=256M' 'drive add 0_0_13 size=20T' 'group create rg0 level=5 drives=0_0_9..0_0_11' \
        'drive pull 0_0_12' 'fs create files' 'fs record files on' 'lun record lun0 on' 'lun set lun0 volatile=on' \
        'group verify rg0'
    fill
    echo text >"$MNT/fs/files/file"
    echo again >"$MNT/fs/files/file"
    fails 'needs --force' lunbox destroy array
    exits 2 "needs the array's directory" lunbox destroy --force
    contains "$(on_terminal '' 'lunbox destroy array')" 'nothing is deleted'
    exec 7<"$LUN"
    contains "$(on_terminal y 'lunbox destroy array')" 'these LUNs are open'
    exec 7<&-
    intact
    lacks "$(on_terminal y 'lunbox destroy array')" stays
    absent array
}

@test "destroy leaves other files, what links lead to, and images elsewhere" {
    up_with 'drive add 0_0_4 size=256M'
    lunbox down
    mv array stranger
    truncate -s 200M elsewhere.img
    mkdir outside
    echo mine | tee outside/events outside/0123456789abcdef.data >/dev/null
    up_raid 5 3
    truncate -s 200M array/inside.img
    ctl "drive add 0_0_20 image=$WORK/elsewhere.img" "drive add 0_0_21 image=$WORK/array/inside.img"
    crash
    mkdir -p array/docs array/fs/mine
    cp --sparse=always stranger/drives/0_0_4.img array/drives/0_0_30.img
    echo mine | tee array/{notes,docs/log,drives/0_0_31.img,state/notes,fs/mine/notes,hardware.bak} >/dev/null
    rm -rf array/events array/scratch
    ln -s ../outside/events array/events
    ln -s ../outside array/scratch
    ln -s array link
    exits 0 "array/notes is not the array's, and stays" lunbox destroy link --force
    same "$(cd array && find . ! -type d | sort | xargs)" "$(echo ./{docs/log,drives/0_0_3{0,1}.img,events} \
        ./{fs/mine/notes,hardware.bak,inside.img,notes,scratch,state/notes})"
    same "$(cat outside/* | xargs) $(head -c 8 elsewhere.img)" 'mine mine LUNBOXDR'
    lacks "$(</proc/mounts)" "$WORK/array"
    fails 'there is no array' lunbox destroy array --force
}

@test "destroy spares another array's image and segments, with no hardware file and when repeated" {
    up_with 'drive add 0_0_4 size=20T'
    lunbox down
    mv array stranger
    up_raid 5 3
    lunbox down
    rm array/hardware
    mkdir -p array/segments
    mv stranger/drives/0_0_4.img array/drives/0_0_0.img
    mv stranger/segments/* array/segments
    local theirs
    theirs=$(ls array/drives/0_0_0.img array/segments/*)
    lunbox destroy array --force
    fails 'there is no array' lunbox destroy array --force
    same "$(find array -type f | sort)" "$theirs"
}

@test "destroy deletes nothing where only the names are an array's" {
    mkdir -p photos/{drives,state}
    echo mine | tee photos/{log,pid,events,hardware,drives/0_0_0.img,state/jobs} >/dev/null
    fails 'there is no array' lunbox destroy photos --force
    fails 'there is no array' lunbox destroy missing --force
    fails 'there is no array' lunbox destroy photos/log --force
    same "$(find photos -type f | wc -l)" 6
}

@test "destroy --force unmounts LUNs first, and enters no other mount" {
    needs_root 'mounts'
    up_raid 5 3
    lunbox mount lun0 disk --mkfs ext4
    mkdir outside
    echo mine >outside/0123456789abcdef.data
    mount_at array/scratch --bind outside
    exits 0 'array/scratch is not' lunbox destroy array --force
    same "$(ls array) $(cat outside/*)" 'scratch mine'
    lacks "$(</proc/mounts)" "$WORK/disk"
}

@test "run --keep keeps the array only if the command fails" {
    lunbox run --keep --profile empty -- true
    same "$(ls tmp)" ''
    # shellcheck disable=SC2016
    exits 3 "the array is kept in $WORK/tmp/lunbox-" lunbox run --keep -- \
        sh -c 'echo evidence 1<>"$LUNBOX_MNT/luns/lun0"; exit 3'
    lacks "$message" created
    use_array "$(echo "$WORK"/tmp/lunbox-*)"
    up
    same "$(read_at "$LUN" 0 8)" evidence
}
