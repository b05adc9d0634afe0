#!/usr/bin/env bats
# The README and the manual against the program.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

ROOT=$BATS_TEST_DIRNAME/../..

@test "the reference page is what the program prints" {
    lunbox help reference | diff - "$ROOT/docs/reference.md"
}

@test "the README's first array runs as written" {
    use_array "$WORK/demo"
    unset LUNBOX_DIR
    sed -n '/^lunbox up demo/,/^lunbox down demo/p' "$ROOT/README.md" >script
    guarded sh -e script >said
    contains "$(<said)" degraded
    absent demo/pid
}

@test "every link between the pages leads to a file" {
    local page target
    for page in "$ROOT"/README.md "$ROOT"/docs/*.md; do
        while read -r target; do
            [[ -e ${page%/*}/$target ]] || fail "$page links to $target"
        done < <(grep -oP '\]\(\K(?!https?:)[^)#]+' "$page")
    done
}
