#!/usr/bin/env bats
# The README and the manual against the program.
# shellcheck disable=SC2016 # backticks are Markdown's

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

ROOT=$BATS_TEST_DIRNAME/../..

@test "the reference page is what the program prints" {
    lunbox help reference | diff - "$ROOT/docs/reference.md"
}

# Runs the file `script`. Its output must have the text of each "# prints:" comment, in their order.
runs_as_written() { # SHELL
    local expected rest
    [[ -s script ]] || fail "there is no example"
    guarded env -u LUNBOX_DIR "$1" -e script >said 2>&1 || fail "$(cat script said)"
    rest=$(<said)
    while read -r expected; do
        contains "$rest" "$expected"
        rest=${rest#*"$expected"}
    done < <(sed -n 's/.*# prints: //p' script)
    absent "$LUNBOX_DIR/pid"
}

# A page's shell blocks, as one script.
script_of() { # PAGE
    sed -n '/^```sh/,/^```$/{/^```/!p}' "$ROOT/docs/$1"
}

first_example_of() { # PAGE
    sed -n '/^```sh/,/^```$/{/^```$/q;/^```/!p}' "$ROOT/docs/$1"
}

@test "the README's first array runs as written" {
    use_array "$WORK/demo"
    sed -n '/^lunbox up demo/,/^lunbox down demo/p' "$ROOT/README.md" >script
    runs_as_written sh
}

@test "the README's crash test finds what it says" {
    sed -n '/^lunbox crashtest/,/^```/{s/^lunbox .*/& || true/; /^```/!p}' "$ROOT/README.md" >script
    runs_as_written sh
}

@test "the tutorial runs as written, and shows what it says" {
    use_array "$WORK/tour"
    script_of tutorial.md >script
    runs_as_written bash
}

@test "the example that opens a page runs as written, and shows what it says" {
    local page
    use_array "$WORK/demo"
    ln -s "$ROOT/examples" examples
    for page in housekeeping paths watching mounting other-tools scenario-tests your-software lun-faults exploring equivalents departures \
        raid drives sparing faults pools snapshots migration fast-cache power limits control cache promises; do
        echo "$page.md"
        first_example_of "$page.md" >script
        runs_as_written bash
        rm -rf demo
    done
}

@test "the examples about file systems run as written, and show what they say" {
    local page
    needs_redis
    use_array "$WORK/demo"
    for page in crashtest crash-testing file-systems crash-models; do
        script_of "$page.md" >script
        runs_as_written bash
        rm -rf demo
    done
}

@test "the example of a scenario test passes" {
    guarded bats "$ROOT/examples/testing/scenario.bats" >said || fail "$(<said)"
    same "$(ls -A "$TMPDIR")" ''
}

@test "every equivalent is a command that parses" {
    count=0
    while read -ra words; do
        case ${words[1]} in
        up | run | crashtest | explore | ui | top | chaos) lunbox help "${words[1]}" >/dev/null ;;
        *) fails 'there is no array' lunbox "${words[@]:1}" ;;
        esac
        count=$((count + 1))
    done < <(grep -oP '`\Klunbox [^`]+' "$ROOT/docs/equivalents.md")
    between "$count" 40 1000
}

@test "the man pages have every command, and are set with no warning" {
    for section in 1 7; do
        lunbox help "lunbox.$section" >page
        MANWIDTH=80 man --warnings --local-file page 2>warnings >>pages
        same "$(<warnings)" ''
    done
    for words in 'doctor [DIR]' 'drive pull SLOTS' 'read-hits' 'lunbox_array_health'; do
        contains "$(<pages)" "$words"
    done
}

@test "every link between the pages leads to a file that is installed with them" {
    local page target
    for page in "$ROOT"/*.md "$ROOT"/docs/*.md; do
        while read -r target; do
            [[ -e ${page%/*}/$target ]] || fail "$page links to $target"
            target=$(realpath --relative-to "$ROOT" "${page%/*}/$target")
            contains "$(<"$ROOT/packaging/meson.build")" "'../${target%%/*}'"
        done < <(grep -oP '\]\(\K(?!https?:)[^)#]+' "$page")
    done
}

# The anchors that GitHub makes of a page's headings.
anchors_of() { # FILE
    sed -nE '/^```/,/^```$/d; s/^#+ +//p' "$1" | tr 'A-Z ' 'a-z-' | tr -cd 'a-z0-9_\n-'
}

@test "every link to a part of a page leads to a heading" {
    local page link file broken=''
    for page in "$ROOT"/*.md "$ROOT"/docs/*.md; do
        while read -r link; do
            file=${link%#*}
            grep -qxF -- "${link#*#}" <(anchors_of "${page%/*}/${file:-${page##*/}}") ||
                broken+="${page##*/} links to $link"$'\n'
        done < <(grep -oP '\]\(\K(?!https?:)[^)#]*#[^)]+' "$page")
    done
    same "$broken" ''
}

@test "the index lists every page" {
    local page
    for page in "$ROOT"/docs/*.md; do
        [[ $page == */README.md ]] || contains "$(<"$ROOT/docs/README.md")" "](${page##*/})"
    done
}
