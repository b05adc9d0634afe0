#!/usr/bin/env bats
# Living with an array: the shelf, sizes, snapshots' details, and a directory that moves.

load helpers

shelf() {
    lunbox drive list --shelf --json | jq -r 'map(.serial) | join(" ")'
}

@test "a pulled drive that no group needs is discarded with its image, but not one elsewhere" {
    truncate -s 200M elsewhere.img
    up_raid 5 3 1
    ctl "drive add 0_0_9 image=$WORK/elsewhere.img"
    local member spare system
    member=$(attribute drives/0_0_5/serial) spare=$(attribute drives/0_0_7/serial)
    fails 'pull it first' lunbox drive discard 0_0_7
    fails 'no drive has been pulled from slot 0_0_20' lunbox drive discard 0_0_20
    exits 2 'is missing' lunbox drive discard
    exits 2 'not both' lunbox drive discard 0_0_7 "serial=$spare"
    ctl 'drive pull 0_0_5,0_0_7' 'drive add 0_0_7 size=256M'
    same "$(shelf)" "$member $spare"
    contains "$(lunbox drive list --shelf)" "$spare"
    lacks "$(lunbox drive list)" "$spare"
    fails "group rg0 needs drive $member" lunbox drive discard 0_0_5
    ctl "drive discard serial=$spare" 'clock advance 5m'
    await_optimal
    tell drives/0_0_5/control discard
    absent "$CTL/drives/0_0_5"
    ctl 'drive pull 0_0_9' 'drive discard 0_0_9'
    same "$(stat -c %s elsewhere.img) $(head -c 8 elsewhere.img)" "$((200 * M)) LUNBOXDR"
    same "$(ls "$LUNBOX_DIR/shelf")" ''
    system=$(attribute drives/0_0_1/serial)
    ctl 'drive pull 0_0_1'
    fails 'is a system drive' lunbox drive discard 0_0_1
    restart
    same "$(shelf)" "$system"
}

@test "the words that people type for levels, switches and sizes are taken" {
    up_with 'drive add 0_0_4..0_0_11 size=256M' 'group create rg0 level=RAID5 drives=0_0_4..0_0_6' \
        'pool create pool0 drives=0_0_7..0_0_11 raid=raid5:4+1 slice=4M' \
        'lun create half size=50% group=rg0' 'lun create rest size=max group=rg0' \
        'lun create thin size=10% pool=pool0 thin=true' 'lun create thick size=100% pool=pool0 thin=no'
    is groups/rg0/level 5
    is groups/rg0/free 0
    between $(($(attribute luns/rest/size) - $(attribute luns/half/size))) 0 $((128 * K))
    is luns/thin/type thin
    is luns/thick/type thick
    between "$(attribute pools/pool0/free)" 0 $((4 * M))
    fails 'too little' lunbox lun create more size=max group=rg0
    exits 2 'too large' lunbox lun create more size=101% group=rg0
    ctl 'lun destroy rest' 'lun expand half size=max' 'lun destroy thick' 'lun create thick size=1M pool=pool0' \
        'lun expand thick size=max' 'lun set thin volatile=yes'
    is luns/half/size "$(attribute groups/rg0/size)"
    between "$(attribute pools/pool0/free)" 0 $((4 * M))
    is luns/thin/volatile on
}

@test "snapshots show when they were taken and of what, and JSON has tiers and coverage as objects" {
    local before=$EPOCHSECONDS created
    up_with_pool
    ctl 'lun snapshot lun0 as=monday' 'drive add 0_0_9 size=256M'
    created=$(attribute luns/monday/created)
    between "$(date -d "$created" +%s)" "$before" "$EPOCHSECONDS"
    same "$(lunbox lun list | awk '{ print $1, $NF }' | xargs)" 'LUN ORIGIN lun0 - monday lun0'
    same "$(lunbox lun show lun0 --json | jq -c '."tier-details"[0] | map_values(type)')" \
        '{"tier":"string","bytes":"number"}'
    lunbox pool show pool0 --json | jq -e '.tiers[0] as $line | ."tier-details"[0] |
        . as $tier | .raid == "5:4+1" and .size > 0 and ($line | startswith($tier.tier))'
    same "$(lunbox spares show --json | jq -c '."coverage-details"[0]')" \
        '{"slot":"0_0_4","spare":"0_0_9","candidates":1}'
    ctl 'drive fail 0_0_9'
    same "$(lunbox spares show --json | jq -c '."coverage-details"[0].spare')" null
    restart
    is luns/monday/created "$created"
}

@test "paths follow a directory that is moved while its array runs" {
    up_raid 5 3
    mv array moved
    use_array "$WORK/moved"
    is drives/0_0_4/image "$WORK/moved/drives/0_0_4.img"
    ctl 'fs create files'
    echo text >"$MNT/fs/files/file"
    fails 'mount' lunbox drive add 0_0_9 "image=$MNT/luns/lun0"
    restart
    same "$(<"$MNT/fs/files/file")" text
}
