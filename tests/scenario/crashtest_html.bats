#!/usr/bin/env bats
# The page that lunbox crashtest --html writes, in a browser.
# shellcheck disable=SC2016 # the checks' own shells expand their variables

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# shellcheck source=tests/scenario/crashtest.bash
source "$BATS_TEST_DIRNAME/crashtest.bash"

# shellcheck source=tests/scenario/browser.bash
source "$BATS_TEST_DIRNAME/browser.bash"

visit() { # FILE
    driver POST /url "$(jq -n --arg url "file://$PWD/$1" '{$url}')" >/dev/null
}

all_of() { # SELECTOR
    evaluate "[...document.querySelectorAll('$1')].map((element) => element.textContent).join('|')"
}

has() { # SELECTOR TEXTS
    same "$(all_of "$1")" "$2"
}

focus_on() { # ID
    evaluate "document.getElementById('$1').focus()" >/dev/null
}

shows_findings() {
    test_store 1 none 1 --html store.html
    visit store.html
    has '#verdict, #title' "2 findings|A rename can reach the disk before the file's data"
    has '#coverage' "$(head -n 1 said)"
    has '#chart .lane' 'printed|tmp|f'
    has '#chart .entry' 'b|create|write|rename'
    has '#chart .entry.lost, #chart .entry.kept, #chart .flag' 'write|rename|power cut|fix: sync here'
    has '#story .badge' 'lost|kept|crash|fix'
    has '#story .source b' "$(jq -r '.findings[0] | "\(.lost[0].site)|\(.kept[0].site)"' report)"
    has '.fix-line .what, .output' 'fsync tmp before #3|f holds <>'
    has '#listing .after-cut .what' 'print "b"'

    focus_on timeline
    press "$RIGHT"
    has '#selected .what, #listing [aria-selected] .what' '#3 rename tmp → f|#3 rename tmp → f'
    click '#findings a[href="#2"]'
    sees '#title' 'An acknowledged update can be lost'
    has '#story .what' '#3 rename tmp → f|print "b"|The power goes after that print|'"$(reported '.findings[1].fix')"
}

shows_a_sound_run_and_an_error() {
    test_store 0 data,name 1 --shard 1/2 --html sound.html
    visit sound.html
    has '#verdict' 'No findings in shard 1/2'
    has '#listing .note' 'safe after #5|safe after #3||safe after #5||'
    has '#chart .flag, #chart .fate' ''

    crashtest 2 --html error.html --check 'echo "</pre>no"; false' -- touch f
    visit error.html
    has '#verdict' 'The test could not be made'
    contains "$(text_of '#text')" '</pre>no'
}

shows_other_runs() {
    crashtest 1 --html inject.html --inject fsync:EIO,write:ENOSPC --setup 'echo old >f' \
        --check '[ ! -s "$LUNBOX_ACKED" ] || grep -qx new f' -- sh -c 'echo new 1<>f; sync f || sync f; echo saved'
    visit inject.html
    has '#listing .badge' 'lost|failed||promise'
    visit 'inject.html#2'
    sees '#title' ENOSPC
    has '#listing .badge, #listing .what' 'failed|write f, 4 bytes at 0||#1 fsync f|promise|print "saved"'

    crashtest 1 --html varies.html --inject write:EIO --check '[ ! -s "$LUNBOX_ACKED" ] || [ -s f ]' \
        -- sh -c '[ ! -e "$0" ] || mkdir d; : >"$0"; echo text >f; sync; echo saved' "$PWD/has-run"
    visit varies.html
    has '#listing .failed' ''
    sees '#story li:first-child' 'not drawn, as this run differs'

    crashtest 1 --html recovery.html --recovery --setup 'echo old >f' \
        --check 'if [ -s log ]; then cat log >f; rm log; fi; grep -qx -e old -e new f' \
        -- sh -c 'echo new >t; sync t; mv t log'
    visit recovery.html
    has '#listing .what' '#1 truncate f to 0 bytes|#2 write f, 4 bytes at 0|#3 unlink log'
    click '#findings a[href="#workload"]'
    sees '#listing .what' '#4 rename t → log$'
}

shows_a_disk() {
    test_store 1 data 1 --on ext4 --budget 20 --html disk.html
    visit disk.html
    has '#chart .lane' 'printed|the disk'
    has '#chart .entry.promise' b
}

keeps_text_as_text() {
    local name=$'<!--<script>"\'&@@\e\n\xff\xe2\x80\xae' shown=$'<!--<script>"\'&@@\\x1b\\x0a\\xff\\u202e'
    crashtest 1 --html text.html \
        --check 'printf "</script><img src=x>%0500d" 0; ! grep -q "<b>" "$LUNBOX_ACKED" || [ -n "$(ls)" ]' \
        -- sh -c 'printf "%0100000d\n" 0; : >"$0"; printf "</script>\0\377"; echo "<b>"' "$name"
    iconv -f UTF-8 -t UTF-8 text.html >/dev/null
    visit text.html
    has '#chart .lane title' "$shown"
    has '#story button .what' "#1 create $shown|"'print "</script>\x00\xff<b>"'
    has '.output' "$(reported '.findings[0].check')"
    same "$(evaluate 'document.scripts.length + " " + document.images.length')" '4 0'
    same "$(evaluate 'document.documentElement.scrollWidth <= innerWidth')" true
}

draws_only_what_is_in_view() {
    crashtest 1 --html large.html --budget 8 --check '[ ! -e middle ] || [ -e end ]' -- sh -c \
        'for i in $(seq 9499); do echo >>f$((i % 500)); [ $i != 1500 ] || : >middle; done; : >end'
    visit large.html
    has '#story button .what' '#2001 create middle'
    focus_on timeline
    press 0 "$END"
    has '#selected .what, #listing [aria-selected] .what' '#10001 create end|#10001 create end'
    (($(evaluate 'document.querySelectorAll("*").length') < 2000))
    focus_on search
    press f 4 9 9
    same "$(evaluate 'document.querySelectorAll("#listing li").length')" 20
    has '#chart .lane' 'middle|f499'
}

@test "the page shows each sort of run, keeps text as text, and stays small at 10,000 operations" {
    make_store
    TMPDIR=$WORK open_browser about:blank
    shows_findings
    shows_a_sound_run_and_an_error
    shows_other_runs
    ((EUID != 0)) || shows_a_disk
    keeps_text_as_text
    draws_only_what_is_in_view
    same "$(evaluate 'performance.getEntriesByType("resource").length')" 0
    console_is_clean
}

@test "a page that cannot be written is an error, before the run if that can be known" {
    exits 2 'cannot write none/page: No such file' lunbox crashtest --html none/page --check : -- touch "$PWD/ran"
    [[ ! -e ran ]]
    exits 2 'cannot write /dev/full: No space' lunbox crashtest --html /dev/full --check : -- touch f
    same "$(lunbox complete -- crashtest --ht)" --html
}
