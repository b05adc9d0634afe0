#!/usr/bin/env bats
# Living with an array: the shelf, sizes, snapshots' details, and a directory that moves.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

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
    is array/shelf 2
    attribute metrics | grep -x 'lunbox_shelf_drives 2'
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
    ctl 'lun expand thin size=1T' 'lun expand thin size=max'
    is luns/thin/size $((1024 * G))
}

@test "show parts even the longest name from its value" {
    up_with 'clock pause'
    lunbox cache show | grep -E '^write-hit-ratio +0$'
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
    printf '#!/bin/sh\nprintenv LUNBOX_DIR >>%s/told\n' "$WORK" >pager
    chmod +x pager
    ctl "array set notify=$WORK/pager" 'drive fail 0_0_5'
    eventually grep -x "$WORK/moved" told
    restart
    same "$(<"$MNT/fs/files/file")" text
}

@test "wait compares, and with no time to wait it asserts" {
    up_raid 5 3
    lunbox wait lun lun0 'size>=8M' 'size<=8M' 'state!=offline' timeout=0
    lunbox wait cache 'max-age>=4500ms' 'max-age<=10s' timeout=0
    fails "lun lun0 has size=$((8 * M)), not at least $((8 * M + 1))" lunbox wait lun lun0 "size>=$((8 * M + 1))" timeout=0
    lacks "$message" 'timed out'
    fails 'not at most 0' lunbox wait group rg0 'size<=0' timeout=0
    fails 'has hold=, not at most 50' lunbox wait group rg0 'hold<=50%' timeout=0
    fails 'not something other than optimal' lunbox wait group rg0 'state!=optimal' timeout=0
    exits 2 'compares numbers' lunbox wait group rg0 'state>=optimal'
    lunbox wait group rg0 'state!=optimal' 3>&- &
    ctl 'drive fail 0_0_5'
    wait $!
}

@test "mistakes are all reported, and suggestions go by meaning" {
    printf '%s\n' 'drive ad 0_0_4' 'clock pause' 'lun create x size=big group=a' 'fs create "y' >profile
    fails "line 1: unknown drive verb 'ad'" lunbox up --profile profile
    same "$(grep -oE '^lunbox: profile profile, line [0-9]' <<<"$message" | cut -d ' ' -f 5 | xargs)" '1 3 4'
    absent array
    exits 2 "did you mean 'pull'" lunbox drive remove 0_0_4
    exits 2 "did you mean 'discard'" lunbox drive delete 0_0_4
    exits 2 "did you mean 'show'" lunbox lun get lun0
    exits 2 "did you mean 'destroy'" lunbox lun remove lun0
    exits 2 'lun migrate' lunbox group expand rg0
    exits 2 "did you mean 'down'" lunbox stop
    same "$(lunbox lun create --help | grep -E '^  [a-z]' | cut -d ' ' -f 3-4)" 'lun create'
    same "$(lunbox lun create lun0 size=1M -h)" "$(lunbox help lun create)"
    exits 2 "did you mean 'create'" lunbox lun craete --help
}

@test "completion knows the words of housekeeping" {
    up_raid 5 3
    completes() { same "$(lunbox complete -- "${@:2}" | xargs)" "$1"; }
    completes destroy des
    completes --keep run --k
    completes --shelf drive list --s
    completes 0_0_6 drive discard 0_0_6
    completes serial= drive discard s
    completes to= pool rename pool0 ''
    completes size=max lun expand lun0 size=
    completes 'state!=offline' wait lun lun0 'state!=of'
    completes rename help lun ren
}

@test "a member for which no spare will do says what size is needed" {
    up_raid 5 3
    ctl 'drive add 0_0_9 size=128M'
    fails 'add a sas drive of at least 256M' lunbox drive copy 0_0_4
    fails 'it has 128M, and group rg0 needs 256M' lunbox drive copy 0_0_4 to=0_0_9
    ctl 'drive fail 0_0_5' 'clock advance 5m'
    contains "$(attribute events)" 'has no spare for drive 0_0_5: add a sas drive of at least 256M'
    contains "$(alerts)" 'has no spare for 0_0_5: add a sas drive of at least 256M'
}

@test "a job that has failed keeps its reason across a restart" {
    up_with 'drive add 0_0_4..0_0_5 size=256M' 'group create rg0 level=0 drives=0_0_4' \
        'group create rg1 level=0 drives=0_0_5' 'lun create lun0 size=8M group=rg0'
    truncate -s 8M model
    fill
    corrupt "$M"
    empty_cache
    local job
    job=$(lunbox lun migrate lun0 group=rg1)
    await job "${job#job=}" state=failed
    restart
    is "jobs/${job#job=}/reason" 'the LUN has lost sectors; write or discard them first'
}
