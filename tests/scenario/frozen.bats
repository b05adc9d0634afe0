#!/usr/bin/env bats
# Arrays of each released format. Neither the archives nor what these tests ask of them ever changes.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"
# shellcheck source=tests/frozen/facts.bash
source "$BATS_TEST_DIRNAME/../frozen/facts.bash"

holds_its_data() {
    (cd "$MNT/luns" && guarded sha256sum --quiet --check "$WORK/sums")
}

# A group that has replayed its journal is verified. Temperatures are stored only when slices are ranked.
UNRANKED='^slices '
AFTER_REPLAY="^jobs/|/verifies:|$UNRANKED"

says_its_facts() { # [PATTERN-OF-THOSE-THAT-HAVE-CHANGED]
    list_facts "$MNT" >facts-now
    diff <(grep -Ev "${1:-^$}" facts) <(grep -Ev "${1:-^$}" facts-now)
}

verify_all() {
    await idle
    for group in "$CTL"/groups/*; do
        ctl "group verify ${group##*/}"
    done
    await idle
    for pool in "$CTL"/pools/*; do
        ctl "pool check ${pool##*/}"
    done
}

is_sound() {
    verify_all
    same "$(attribute status.json | jq -c '[.groups[] | [.state, .repaired, .mismatches, .lost]] | unique')" \
        '[["optimal",0,0,0]]'
}

resume() { # KIND
    ctl "job resume $(attribute status.json | jq --arg kind "$1" '.jobs[] | select(.kind == $kind).id')"
}

# An array from make.sh.
finishes_what_it_was_doing() {
    same "$(ls "$MNT/luns")" "$(cut -c 67- sums | sort)"
    (($(attribute fast-cache/dirty) > 0))
    is groups/r6/state rebuilding
    is groups/r5/state degraded
    is drives/0_0_14/state copying
    is luns/before/origin thin
    is consistency-groups/both/luns 'thick packed'
    is spares/rules zone
    holds_its_data

    ctl 'group release r6' 'group release r3' 'drive insert 0_0_19'
    resume migrate
    await lun moving pool=pool
    ctl 'fast-cache destroy'
    await fast-cache state=none
    is_sound

    ctl 'drive pull 0_0_7,0_0_9,0_0_13,0_0_18,0_0_21,0_0_23,1_0_0,1_0_5'
    restart
    holds_its_data
}

# An array from make-vaulted.sh.
has_its_record_losses_and_faults() {
    contains "$(attribute events)" 'restored from the vault'
    is enclosures/1_0/state off
    ctl 'enclosure on 1_0'
    is groups/system/size 34295382016
    is groups/large/size 8463056896
    is power/faults $'battery-link-a\nsupply-b\nfan-a'
    is drives/0_0_10/faults 'media offset=1048576 length=4096 hits=0
soft op=read count=3 hits=0
error op=write after=2 rate=0.5 seed=7 hits=0
lost-write hits=0
misdirect hits=0
slow op=flush delay=20ms hits=0'

    same "$(lunbox lun trace recorded)" '1 write offset=4096 length=4096
2 flush
3 mark half
4 write offset=0 length=4096
5 flush'
    # shellcheck disable=SC2016 # the explored command expands its own variable
    same "$(lunbox explore recorded --subsets 0 -- sh -c 'tr -s oab <"$LUNBOX_LUN" | tr -d "\0"; echo' |
        head -4 | xargs)" 'o oa oa ba'

    is groups/holed/lost 2
    is luns/holed/lost $'4096 512\n69632 512'
    is luns/thin/lost '8192 512'
    for sector in holed:4096 holed:69632 thin:8192; do
        fails "$EIO" read_at "$MNT/luns/${sector%:*}" "${sector#*:}" 512
        head -c 512 /dev/zero | write_at "$MNT/luns/${sector%:*}" "${sector#*:}"
    done
    holds_its_data

    empty_cache
    is_sound

    ctl 'drive pull 0_0_2,0_0_4,0_0_8,1_0_0'
    restart
    holds_its_data
}

@test "an array of format 1 opens whole, and finishes what it was doing" {
    thaw format-1
    up
    finishes_what_it_was_doing
}

@test "an array of format 1 comes back from its vault, with its record, losses and faults" {
    thaw format-1-vaulted
    absent array/nvram
    up
    has_its_record_losses_and_faults
}

@test "an array of format 2 opens whole, and finishes what it was doing" {
    thaw format-2
    up
    says_its_facts "$AFTER_REPLAY|^drives/0_0_9/(errors|faults)"
    is luns/r0/record failed
    finishes_what_it_was_doing
}

@test "an array of format 2 comes back from its vault, though every copy of its first change is damaged" {
    thaw format-2-vaulted
    absent array/nvram
    for image in array/drives/0_0_{0..3}.img; do
        same "$(read_at "$image" $((16 * M)) 8)" LUNBOXCH
        printf damaged | write_at "$image" $((16 * M))
    done
    up
    says_its_facts "$AFTER_REPLAY|^clock/now"
    has_its_record_losses_and_faults
}

@test "an array that was upgraded from format 1 to format 2 opens whole" {
    thaw format-2-upgraded
    up
    says_its_facts "$UNRANKED"
    has_its_record_losses_and_faults
}

@test "an array of format 2 has its settings, file systems, records and jobs" {
    thaw format-2-settings
    up
    says_its_facts
    ctl 'array set timing=off' 'lun heal l107' 'lun online l108'
    holds_its_data
    for record in luns/unsealed:failed fs/killed:failed luns/l109:on fs/recording:on; do
        is "${record%:*}/record" "${record#*:}"
    done
    same "$(lunbox fs trace recording | cut -d ' ' -f 2 | xargs)" 'create write sync'

    ctl 'fs online crashed' 'fast-vp resume'
    same "$(<"$MNT/fs/crashed/file")" safe
    resume join
    await lun joined size=8M
    await pool moving status=completed
    is pools/settled/status completed
    is pools/stopped/status stopped
    contains "$(attribute luns/tiered/tiers)" 'extreme 196608'
    read_at "$MNT/luns/joined" 0 $((4 * M)) | sha256sum | grep -qf <(sed -n 's/  joined$//p' sums)

    # Of the seven hours for which a member may be away, one has passed.
    ctl 'drive heal 0_0_19' 'clock advance 6h'
    await group many state=optimal
}

@test "an array of format 2 is mended from its journals, write ids, notes and copies" {
    thaw format-2-torn
    up
    says_its_facts "$AFTER_REPLAY"
    contains "$(attribute luns/outdated/reason)" 'older images'
    ctl 'enclosure on 2_0' 'enclosure on 2_1' 'lun accept-loss outdated'
    is luns/stuck/lost '307200 1024'
    head -c 1024 /dev/zero | write_at "$MNT/luns/stuck" 307200
    holds_its_data
    is groups/stale/repaired 128

    empty_cache
    verify_all
    same "$(attribute status.json | jq -c '[.groups[] | select([.repaired, .mismatches, .lost] != [0, 0, 0]).name]')" \
        '["stale"]'
    ctl 'drive pull 0_0_4,0_0_7,0_0_10,0_0_11,0_0_20,1_0_0,1_0_1,1_0_6'
    restart
    holds_its_data
}

@test "an array of format 2 knows older copies of its configuration, a journal and its log" {
    thaw format-2-torn
    mkdir newest
    mv array/drives/0_0_{0..3}.img newest
    for start in first last; do
        mv "older/$start-start"/drives/* array/drives
        fails 'state/generation' up
    done

    mv newest/* older/journal/drives/* array/drives
    mv older/cache/nvram array
    up
    contains "$(attribute luns/logged/reason)" 'older copy'
    contains "$(attribute luns/noted/reason)" 'older images'
}
