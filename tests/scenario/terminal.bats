#!/usr/bin/env bats
# What lunbox shows in a terminal: status, events, top and completion.
# shellcheck disable=SC2016 # the shells under test expand their own variables

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

PACKAGING=$BATS_TEST_DIRNAME/../../packaging

terminal() {
    guarded tmux -u -S "$WORK/tmux" -f /dev/null "$@" 3>&-
}

open_terminal() { # COLUMNS ROWS COMMAND
    terminal new-session -d -x "$1" -y "$2" "$3; echo ended with \$?; read -r _"
    defer terminal kill-server
}

screen_has() { # PATTERN [OPTION]
    terminal capture-pane -p "${@:2}" | grep -E "$1"
}

shows() { # PATTERN [OPTION]
    eventually screen_has "$@" || fail "$(terminal capture-pane -p)"
}

on_terminal() { # COMMAND
    TERM=xterm guarded script --quiet --command "$1" /dev/null </dev/null 3>&-
}

@test "status fits a screen however much is wrong, and has the worst first" {
    lines=('drive add 1_0_0..1_0_59 size=128M')
    for i in {0..29}; do
        lines+=("group create g$i level=1 drives=1_0_$((2 * i)),1_0_$((2 * i + 1))" "lun create l$i size=1M group=g$i")
    done
    up_with "${lines[@]}"
    ctl "drive pull $(seq -s, -f 1_0_%g 0 2 58),1_0_59"
    NO_COLOR=1 on_terminal 'lunbox status' | tr -d '\r' >said
    between "$(fold -w 80 said | wc -l)" 10 23
    contains "$(grep -m1 ^alert said)" 'group g29 is faulted'
    contains "$(<said)" "more; see 'lunbox status --all'"
    contains "$(<said)" "groups  29 degraded ($(echo g{0..28})), 1 faulted (g29)"
    contains "$(<said)" 'luns    1 offline (l29), 29 online'
    contains "$(<said)" '; group-degraded g'
    lunbox status >whole
    same "$(grep -c '^l[0-9]' whole) $(grep -c ^alert whole)" "30 $(alerts | wc -l)"
    same "$(NO_COLOR=1 on_terminal 'lunbox status --all' | tr -d '\r')" "$(<whole)"
    ctl "drive insert $(seq -s, -f 1_0_%g 2 2 58)"
    for i in {6..29}; do
        ctl "lun destroy l$i"
    done
    await idle
    attribute status | grep -E '^l5 +online'
}

@test "status says how far a job is, and how long it has left" {
    up_raid 5 3 1
    fill
    ctl 'group hold rg0 at=41%' 'drive fail 0_0_5' 'clock advance 48s'
    contains "$(lunbox status)" 'spare in 4m12s'
    ctl 'clock advance 5m'
    await group rg0 progress=41
    contains "$(lunbox status)" 'rebuild 41%, held'
    is "jobs/$(last_job)/left" ''
    ctl 'lun create big size=400M group=rg0' 'group release rg0'
    await_optimal
    head -c 64M /dev/urandom | write_at "$MNT/luns/big" 0
    ctl 'cache flush' 'drive fault 0_0_4 slow op=read delay=300ms' 'group verify rg0'
    eventually grep -E 'verify [0-9]+%, [0-9ms]+ left' "$CTL/status"
    ctl 'drive heal 0_0_4'
}

@test "there is colour only on a terminal, and never with NO_COLOR" {
    up_raid 5 3
    ctl 'drive fail 0_0_5'
    for command in status events doctor; do
        contains "$(on_terminal "lunbox $command")" $'\e[3'
        lacks "$(NO_COLOR=1 on_terminal "lunbox $command")" $'\e'
        lacks "$(TERM=xterm lunbox "$command")" $'\e'
    done
    lacks "$(on_terminal 'lunbox status --json; lunbox events --json')" $'\e'
}

@test "events prints the log, as JSON too, and text stays text" {
    up_raid 5 3
    lunbox drive add 1_0_0 size=128M "image=$WORK/\"<b>"$'\e\xff'
    ctl 'drive fail 0_0_5'
    same "$(lunbox events)" "$(attribute events)"
    lunbox events --json | iconv -f UTF-8 -t UTF-8 >log
    same "$(jq -s length log)" "$(attribute events | wc -l)"
    same "$(jq -c 'select(.name == "0_0_5" and .severity == "alert") | [.kind, (.clock | type)]' log)" '["drive","number"]'
    same "$(jq -sc '.[0] | keys_unsorted + [.name]' log)" '["time","clock","severity","kind","name","message","alert",""]'
}

@test "events --follow prints each line once, through a trim of the log, until the array stops" {
    up_raid 5 3
    lunbox down
    seq -f "2026-01-01T00:00:00Z 0.000 info array - %0983g" 1022 >"$LUNBOX_DIR/events"
    up
    in_background lunbox events --follow >followed 2>said
    eventually grep 01022 followed
    for round in {101..160}; do
        ctl "lun fault lun0 soft after=$round"
    done
    eventually grep after=160 followed
    between "$(stat -c %s "$CTL/events")" 1 $(($(stat -c %s followed) - 1))
    lunbox down
    wait $!
    same "$(grep -c 'fault soft' followed) $(sort followed | uniq -d | wc -l)" '60 0'
    contains "$(<said)" 'the array has stopped'
}

@test "top shows rates, drives and jobs, and outlives the array and a tiny terminal" {
    up_raid 5 3 1
    fill
    open_terminal 80 24 'lunbox top'
    shows 'health ok'
    shows '^0_0 +ssss###u\.'
    in_background sh -c 'until [ -e stop ]; do head -c 1M "$0"; done >/dev/null' "$LUN"
    shows '^lun0 +online +[1-9][0-9]* +[0-9.]+[KMG] +[0-9.]+[um]s +0 +0 +-$'
    in_background sh -c 'until [ -e stop ]; do echo "cache drop" >"$0/control"; done' "$CTL"
    shows '^busy +0_0_[456] [0-9]+% [0-9]+/s [0-9.]+[um]s'
    touch stop
    wait $!
    ctl 'group hold rg0 at=50%' 'drive fail 0_0_5' 'clock advance 5m'
    shows '^0_0 +ssss#X#R\.'
    shows '\[#{10} {10}\] rg0: rebuild 50%, held'
    shows '^lun0 +rb 50%'
    shows $'\e\\[3[13]m' -e
    terminal resize-window -x 3 -y 2
    shows '^lu$'
    lunbox down
    terminal resize-window -x 80 -y 24
    shows 'The array is away'
    up
    shows 'health degraded'
    terminal send-keys q
    shows 'ended with 0'
}

@test "top puts troubled enclosures first among 1,500 drives, and heeds NO_COLOR" {
    mapfile -t lines < <(many_drives)
    up_with "${lines[@]}" 'drive fail 3_4_59'
    open_terminal 80 24 'NO_COLOR=1 lunbox top'
    shows '^3_4 .*uX$'
    shows 'and [0-9]+ more'
    lacks "$(terminal capture-pane -p -e)" $'\e[31m'
}

@test "top needs a terminal and an array" {
    fails 'there is no array' lunbox top
    up_raid 5 3
    fails 'needs a terminal' lunbox top
    contains "$(on_terminal 'TERM=unheard-of lunbox top')" 'needs a terminal'
}

offers() {
    lunbox complete -- "$@" | xargs
}

@test "completion knows commands, verbs, keys, choices and live names" {
    same "$(offers d)" 'down destroy detach doctor drive'
    same "$(offers drive fa) / $(offers drive fail '')" 'fail fault / '
    same "$(offers up --pro) $(offers up --profile h) $(offers run --engine t)" '--profile hybrid threads'
    up_raid 5 3
    same "$(offers drive pull 0_0_4,0_0_6)" 0_0_4,0_0_6
    same "$(offers lun destroy '') / $(offers lun create '')" 'lun0 / '
    same "$(offers lun create new size=1M g) $(offers lun create new group=)" 'group= group=rg0'
    same "$(offers lun create new size=1M s)" ''
    same "$(offers drive fault 0_0_4 s) $(offers sp fail '')" 'soft slow stall a b'
    same "$(offers lun trespass lun0 to=) $(offers lun heal lun0 path=)" 'to=a to=b path=a path=b'
    same "$(offers wait lun lun0 owner=)" 'owner=a owner=b'
    same "$(offers wait group '') $(offers wait group rg0 state=o)" 'rg0 state=optimal'
    same "$(LUNBOX_DIR=none offers -C array explore '')" lun0
    same "$(offers run -- l)$(offers -C '')" ''
}

completes_in() { # SHELL-COMMAND SETUP
    up_raid 5 3
    open_terminal 100 24 "$1"
    terminal send-keys "$2; echo \$((6 * 7))" Enter
    shows '^42'
    terminal send-keys 'lunbox wa' Tab 'gro' Tab Tab 'sta' Tab 'o' Tab
    shows 'lunbox wait group rg0 state=optimal'
    terminal send-keys C-u 'lunbox up --profile pro' Tab
    shows 'lunbox up --profile profile'
}

@test "bash completes" {
    completes_in 'bash --norc' "source $PACKAGING/lunbox.bash"
}

@test "zsh completes" {
    completes_in 'zsh -f' "fpath=($PACKAGING \$fpath); autoload compinit; compinit -u -D"
}
