#!/usr/bin/env bats
# Arrays of each released format. Neither the archives nor these tests ever change.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

holds_its_data() {
    (cd "$MNT/luns" && guarded sha256sum --quiet --check "$WORK/sums")
}

@test "an array of format 1 opens whole, and finishes what it was doing" {
    tar --no-same-owner -xf "$BATS_TEST_DIRNAME/../frozen/format-1.tar.xz"
    up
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
    ctl "job resume $(attribute status.json | jq '.jobs[] | select(.kind == "migrate") | .id')"
    await lun moving pool=pool
    ctl 'fast-cache destroy'
    await fast-cache state=none
    await idle
    for group in "$CTL"/groups/*; do
        ctl "group verify ${group##*/}"
    done
    await idle
    ctl 'pool check pool'
    same "$(attribute status.json | jq -c '[.groups[] | [.state, .repaired, .mismatches, .lost]] | unique')" \
        '[["optimal",0,0,0]]'

    ctl 'drive pull 0_0_7,0_0_9,0_0_13,0_0_18,0_0_21,0_0_23,1_0_0,1_0_5'
    restart
    holds_its_data
}

@test "an array of format 1 comes back from its vault, with its record, losses and faults" {
    tar --no-same-owner -xf "$BATS_TEST_DIRNAME/../frozen/format-1-vaulted.tar.xz"
    absent array/nvram
    up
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
    await idle
    for group in "$CTL"/groups/*; do
        ctl "group verify ${group##*/}"
    done
    await idle
    ctl 'pool check pool'
    same "$(attribute status.json | jq -c '[.groups[] | [.state, .repaired, .mismatches, .lost]] | unique')" \
        '[["optimal",0,0,0]]'

    ctl 'drive pull 0_0_2,0_0_4,0_0_8,1_0_0'
    restart
    holds_its_data
}
