#!/usr/bin/env bats
# An array of each released format, caught in a crash. Neither the archives nor this test ever change.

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
