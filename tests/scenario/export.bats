#!/usr/bin/env bats
# The profile that an array prints of itself.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# All that a profile can make or set, taken from the table of commands, with no history in it.
shape() {
    local settable
    settable=$(lunbox help reference | grep -oE '[a-z-]+ (set|create|add) .*' | grep -oE '[a-z-]+=' | tr -d = |
        jq -Rsc 'split("\n") - ["image", "drives"] + ["name", "type", "parts", "origin", "owner"]')
    attribute status.json | jq -S --argjson settable "$settable" 'del(.jobs, .drives) |
        def keep: with_entries(select(.key | IN($settable[])));
        keep + map_values(if type == "array" then map(objects | select(.alert == null) | keep) | sort elif type == "object" then keep
            else empty end)'
}

builds_the_same() {
    lunbox export >first.profile
    shape >first.json
    lunbox down
    use_array "$WORK/copy"
    up --profile first.profile
    diff first.profile <(lunbox export)
    diff first.json <(shape)
}

@test "an exported profile builds the same array, and that exports the same text" {
    printf '#!/bin/sh\n' >'a "pager"'
    chmod +x 'a "pager"'
    up_with 'drive add 0_0_4..0_0_22 size=256M' 'drive add 1_0_0..1_0_3 type=flash size=128M' \
        'drive replace 0_0_2 type=flash size=80G' \
        'pool create gold drives=0_0_4..0_0_8 raid=5:4+1 slice=8M' 'group create b level=5 drives=0_0_11,0_0_9..0_0_10' \
        'pool expand gold drives=1_0_0..1_0_1 raid=10:1+1' 'group create a level=10 drives=0_0_12..0_0_15' \
        'fast-cache create drives=1_0_2..1_0_3 pair-size=16M' 'lun create odd size=1000448 group=a' \
        'lun create meta size=4M group=a' 'lun create x size=4M group=b' 'lun create y size=3M group=b' \
        'lun join meta with=x layout=stripe' 'lun join meta with=y layout=concat' \
        'lun create thick size=9M pool=gold tiering=lowest' 'lun create small size=1T pool=gold compress=on' \
        'lun snapshot thick as=monday' 'lun clone monday as=part0' 'consistency-group create both luns=thick,small' \
        'fs create files model=xfs size=1G' 'fs create bare' \
        'lun set odd mode=640 fast-cache=off volatile=on' 'group set a rate=low' 'group set gold.1 rate=max' \
        'pool set gold schedule=off window=01:30-02:00 rate=low alert=55% fast-cache=off' \
        'cache set size=32M write=off max-age=1500ms' 'fast-cache set quiet=3s' 'clock set speed=2.5' \
        'spares set delay=90s policy=1:7 sniffer=off rules=bus fit=same method=permanent defer-service=on' \
        'spare-pool set sas-256M policy=none' 'pool set gold days=sat,sun' 'fast-vp pause' \
        'array set notify-on=alert,clear' 'sp add' 'sp add' 'enclosure set 1_0 pair=2' 'lun trespass odd to=f' \
        "array set drive-timeout=20s mttf=1000h error-rate=2e-14 notify='$WORK/a \"pager\"'"
    same "$(lunbox export --json | jq -r '.[]')" "$(lunbox array export)"
    builds_the_same
    is groups/b/drives '0_0_11 0_0_9 0_0_10'
    is drives/0_0_2/type flash
    is fast-vp/state paused
    is clock/state paused
    same "$(attribute luns/meta/parts | xargs)" "0 a $((4 * M)) 0 b $((4 * M)) 1 b $((3 * M))"
}

@test "an array in trouble is exported whole, and without its images elsewhere" {
    truncate -s 300M elsewhere.img
    up_raid 6 5
    ctl "drive add 0_0_20 image=$WORK/elsewhere.img size=200M" 'drive pull 0_0_5' 'drive fail 0_0_6' \
        'drive add 0_0_5 type=flash size=128M' 'drive move 0_0_1 to=0_0_30' 'lun fault lun0 error' 'sp fail a'
    lunbox export | grep -x 'lun trespass lun0 to=a'
    ctl 'sp boot a'
    builds_the_same
    lacks "$(<first.profile)" elsewhere
    is array/health ok
    is groups/rg0/drives '0_0_4 0_0_5 0_0_6 0_0_7 0_0_8'
    is drives/0_0_9/type flash
    is drives/0_0_20/size $((200 * M))
}

@test "every setting is an attribute, and every kind that can be made is known to export" {
    up_with
    local kind key
    while read -r kind key; do
        lunbox help "$kind" | grep -A1 -x "  $key" >/dev/null || fail "export cannot read $kind set $key="
    done < <(for kind in $(lunbox complete -- wait '' | grep -vx idle); do
        lunbox complete -- "$kind" set NAME '' | sed -n "s/\(.*\)=$/$kind \1/p"
    done)
    same "$(for kind in $(lunbox complete -- wait '' | grep -vx idle); do
        lunbox complete -- "$kind" '' | grep -qxE 'create|add' && echo "$kind"
    done | xargs)" 'drive group lun fs pool consistency-group fast-cache sp'
}
