#!/usr/bin/env bats
# Everything in examples/.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

EXAMPLES=$BATS_TEST_DIRNAME/../../examples

@test "every example profile makes a healthy array with a LUN" {
    for profile in "$EXAMPLES"/*.profile; do
        same "$(lunbox run --profile "$profile" -- lunbox status --json |
            jq -c '[.health, .luns[0].state]')" '["ok","online"]'
    done
}

@test "every example script finds its data intact and cleans up" {
    for script in "$EXAMPLES"/*.sh "$EXAMPLES"/scenarios/*.sh; do
        guarded "$script" >said
        grep -qx intact said || fail "$script: $(<said)"
        same "$(ls -A "$TMPDIR")" ''
    done
}
