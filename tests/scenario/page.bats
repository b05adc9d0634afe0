#!/usr/bin/env bats
# lunbox ui: its server, and its page in a browser.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# shellcheck source=tests/scenario/browser.bash
source "$BATS_TEST_DIRNAME/browser.bash"

serve() {
    in_background lunbox ui "$@" >url
    SERVER=$!
    eventually grep http url
    URL=$(<url)
    [[ $URL =~ ^(http://127\.0\.0\.1:([0-9]+))/[0-9a-f]{32}/$ ]] || fail "the URL is $URL"
    ORIGIN=${BASH_REMATCH[1]} PORT=${BASH_REMATCH[2]}
}

answers() { # STATUS URL CURL-OPTION...
    same "$(guarded curl --silent --noproxy '*' --output body --write-out '%{http_code}' "${@:2}")" "$1"
}

# Has the page look at the array now, and waits until it shows that.
look() {
    evaluate "import('./client.js').then(({refresh}) => refresh())" >/dev/null
}

choose() { # KIND NAME
    click ".column button[data-id=\"$1 $2\"]"
}

action() { # COMMAND [PART]
    echo "#inspector [data-command=\"$1\"] ${2:-.main}"
}

fill() { # COMMAND KEY=VALUE...
    local setting
    for setting in "${@:2}"; do
        type_in "$(action "$1" "[name=\"${setting%%=*}\"]")" "${setting#*=}"
    done
}

# With settings, through its form.
act() { # COMMAND [KEY=VALUE...]
    click "$(action "$1")"
    fill "$@"
    ! is_there "$(action "$1" form)" || click "$(action "$1" '[type="submit"]')"
    eventually is_there "$(action "$1" .reply.good)" || fail "$1: $(text_of "$(action "$1" .reply)")"
    look
}

is_disabled() { # COMMAND REASON
    sees "$(action "$1" '.main[aria-disabled="true"] + * .obstacle')" "$2"
}

has_run() { # COMMAND...
    look
    same "$(evaluate "[...document.querySelectorAll('#history code')].reverse()
        .map((line) => line.textContent).join('\\n')")" \
        "$(printf '$ lunbox %s\n' "$@")"
}

marked() { # MARK
    evaluate "[...document.querySelectorAll('.column .$1:not(#problems *)')]
        .map(({dataset}) => dataset.id).sort().join()"
}

@test "the server listens on loopback only, with a new token each time, and ends on a signal" {
    fails 'there is no array' lunbox ui
    up_raid 5 3
    serve
    same "$(awk -v port=":$(printf %04X "$PORT")" '$2 ~ port && $4 == "0A" { print $2 }' /proc/net/tcp*)" \
        "0100007F:$(printf %04X "$PORT")"
    fails 'choose another --port' lunbox ui --port "$PORT"
    exits 2 'from 0 to 65535' lunbox ui --port 65536
    first=$URL
    kill "$SERVER"
    wait "$SERVER"
    rm url
    serve --port "$PORT"
    answers 200 "$URL"
    answers 403 "$first"
}

@test "a request with no token, a wrong Host or Origin, or too large a body is refused" {
    up_raid 5 3
    serve
    command=(--data-binary 'drive fail 0_0_5')
    for path in '' state command "$(printf %032d 0)/state" %2f; do
        answers 403 "$ORIGIN/$path"
    done
    answers 403 "$ORIGIN/command" "${command[@]}"
    answers 403 "${URL}command" "${command[@]}" -H "Host: elsewhere.example:$PORT"
    answers 403 "${URL}command" "${command[@]}" -H 'Host: 127.0.0.1:1'
    answers 403 "${URL}command" "${command[@]}" -H 'Origin: http://elsewhere.example'
    answers 403 "${URL}command" "${command[@]}" -H 'Origin: null'
    answers 411 "${URL}command" "${command[@]}" -H 'Transfer-Encoding: chunked'
    answers 403 "${URL}command" "${command[@]}" -H 'Host:'
    answers 405 "${URL}command"
    answers 405 "${URL}command" "${command[@]}" -X PATCH
    answers 405 "${URL}state" -X OPTIONS
    answers 405 "$URL" --head
    answers 404 "${URL}%73tate"
    answers 404 "${URL}other"
    answers 404 "${URL}../page.js" --path-as-is
    printf '%-65537s' 'drive fail 0_0_5' >large
    answers 413 "${URL}command" --data-binary @large
    answers 413 "${URL}command" --data-binary @large -H 'Expect: 100-continue'
    truncate -s 8M large
    answers 413 "${URL}command" --data-binary @large -H 'Expect:'
    answers 413 "${URL}command" --data-binary @large -H 'Expect: 100-continue'
    is drives/0_0_5/state member
    truncate -s 64k large
    answers 200 "${URL}command" --data-binary @large -H "Origin: $ORIGIN"
    is drives/0_0_5/state failed
}

@test "pages, answers and refusals carry their type and the headers that confine a browser" {
    up_raid 5 3
    serve
    while read -r status url type; do
        answers "$status" "$url" --dump-header headers
        for header in "Content-Type: $type" "Content-Security-Policy: default-src 'none';" \
            'X-Content-Type-Options: nosniff' 'Referrer-Policy: same-origin' 'Cache-Control: no-store'; do
            contains "$(<headers)" "$header"
        done
    done <<<"200 $URL text/html
        200 ${URL}page.js text/javascript
        200 ${URL}state application/json
        200 ${URL}catalog application/json
        200 ${URL}health text/plain
        403 $ORIGIN/ text/plain"
}

@test "no command may name a host file or program" {
    up_raid 5 3
    serve
    answers 403 "${URL}command" --data-binary "drive add 1_0_0 size=128M IMAGE=$WORK/made"
    answers 403 "${URL}command" --data-binary "fs create a from=$WORK/tmp"
    answers 403 "${URL}command" --data-binary 'array set "notify=/bin/true"'
    answers 400 "${URL}command" --data-binary $'clock pause\narray set notify=/bin/true'
    answers 400 "${URL}command" --data-binary 'run -- true'
    answers 400 "${URL}command" --data-binary ''
    answers 409 "${URL}command" --data-binary 'drive fail 7_7_7'
    absent made
    is array/notify ''
    answers 200 "${URL}catalog"
    same "$(jq -r '.[] | .name as $kind | .verbs[] |
        "\($kind) \(.name) \(.parameters[] | select(.refused).key)"' body)" \
        $'drive add image\nfs create from\narray set notify'
    same "$(jq '[.[].verbs[]] | length' body)" "$(lunbox help reference | sed -n '/^## drive/,/^## Alerts/p' |
        grep -cE "^\| .($(jq -r 'map(.name) | join("|")' body)) [a-z]")"
}

@test "a client that leaves while the array is suspended does the server no harm" {
    up_raid 5 3
    serve
    kill -STOP "$DAEMON"
    answers 000 "${URL}state" --max-time 0.2
    answers 200 "$URL"
    kill -CONT "$DAEMON"
    answers 200 "${URL}state"
    same "$(jq -r .status.health body)" ok
    for _ in {1..30}; do
        answers 200 "${URL}page.css"
    done
    between "$(find "/proc/$SERVER/fd" -lname 'socket:*' | wc -l)" 1 10
    kill "$SERVER"
    wait "$SERVER"
}

@test "a signal ends the server while a request waits for a suspended array" {
    up_raid 5 3
    # To look for leaks, ASan stops every thread, and cannot stop one that waits for the mount.
    ASAN_OPTIONS=$ASAN_OPTIONS:detect_leaks=0 serve
    kill -STOP "$DAEMON"
    answers 000 "${URL}state" --max-time 0.2
    kill -INT "$SERVER"
    eventually has_ended "$SERVER"
    wait "$SERVER"
}

@test "the tests of the page are left out, with the reason, where chromedriver is a snap or its stub" {
    mkdir stub linked real
    printf '#!/bin/sh\nexec /snap/bin/chromium.chromedriver "$@"\n' >stub/chromedriver
    chmod +x stub/chromedriver
    cp "$(type -P true)" snap
    ln -s ../snap linked/chromedriver
    cp snap real/chromedriver
    verdict() ( # DIRECTORY
        # shellcheck disable=SC2317
        skip() { echo "$1"; }
        PATH=$WORK/$1:$PATH needs_browser
    )
    same "$(verdict stub)" 'needs a chromedriver that is not a snap'
    same "$(verdict linked)" 'needs a chromedriver that is not a snap'
    same "$(verdict real)" ''
}

@test "the page runs one command for one intention, says what it would cost, and why it cannot" {
    up_raid 5 3 1
    ctl 'group hold rg0 at=41%'
    head -c 8M /dev/urandom | write_at "$LUN" 0
    ctl 'cache flush'
    serve
    open_browser "$URL"
    sees '#health' '^ok$'
    sees '#all-group tbody' "RAID.+5 \(2\+1\)\s.*$(lunbox group list | awk 'NR == 2 { print $4 }')"

    choose drive 0_0_5
    is_disabled 'drive insert' 'occupied'
    click "$(action 'drive replace')"
    sees .cost 'rg0.* would be degraded .* one more failure could fault it. It serves lun0'
    repeat_enter
    press "$ENTER"
    same "$(focused)" 'Replace: lunbox drive replace 0_0_5'
    is drives/0_0_5/state member

    click "$(action 'drive fail')"
    is_disabled 'drive fail' 'has failed already'
    click_at "$(place_of "$(action 'drive heal')")" 2
    repeat_enter
    has_run 'drive fail 0_0_5'
    sees "$(action 'drive fail' .reply)" Done
    sees '#problems' 'takes a spare in 5m'
    choose drive 0_0_6
    click "$(action 'drive pull')"
    sees .cost 'would be faulted, and lun0 would go offline'

    click '#advance button'
    sees '#jobs' '41%, held'
    sees '#all-group' 'rebuilding 41%'
    sees '#events' 'takes spare 0_0_7'
    choose drive 0_0_5
    act 'drive pull'
    click '#all-shelf .toggle'
    click '#all-shelf tbody button'
    act 'drive insert' slots=0_0_9
    is drives/0_0_9/state failed
    sees '#inspector-title' '^Drive LB'

    choose power ''
    act 'power off'
    click_at "$(place_of "$(action 'power on')")" 2
    look
    is power/state battery
    act 'power cut'
    choose drive 0_0_9
    is_disabled 'drive heal' 'no power'
    click "$(action 'drive heal')"
    choose fast-vp ''
    is_disabled 'fast-vp pause' 'no power'
    choose lun lun0
    click '#inspector .more summary'
    is_disabled 'lun crash' 'group is faulted'
    is_disabled 'lun trespass' 'no power'
    act 'lun set' volatile=on
    has_run 'drive fail 0_0_5' 'clock advance 5m' 'drive pull 0_0_5' \
        "drive insert 0_0_9 serial=$(attribute drives/0_0_9/serial)" 'power off' 'power cut' \
        'lun set lun0 volatile=on'
    same "$(evaluate "performance.getEntriesByType('resource').filter(({name}) => !name.startsWith('$URL')).length")" 0
    console_is_clean
}

@test "the page makes, changes and destroys things, and shows faults, tiers and loads at any width" {
    long=$(printf 'n%.0s' {1..63})
    up --profile hybrid
    ctl 'clock pause' 'sp add' 'sp add' 'sp add' 'sp add' 'sp add' 'drive add 1_0_0..1_0_5 size=256M' \
        "lun create $long size=9G pool=pool0"
    head -c 4M /dev/urandom | write_at "$LUN" 0
    serve
    open_browser "$URL"
    sees .tier '9G of 12.3G used \(73%\): 4M written, 9G reserved'
    sees .tier '^4M written of 224M'
    sees .legend 'reserved by thick LUNs'
    same "$(lunbox pool show pool0 --json | jq '.used - .reserved - ([."tier-details"[].used] | add)')" 0

    click '#all-fs .new'
    fill 'fs create' name=files
    press "$ENTER"
    sees '#all-fs tbody' '^files\sonline'
    sees '#all-group tbody tr' '^pool0\.0\s[^|]*by its pool'
    choose fs files
    act 'fs crash'
    same "$(text_of '.troubles li')" "fs files has crashed; 'fs online files' brings it back"
    click '#inspector .more summary'
    is_disabled 'fs sync' 'offline'
    act 'fs online'
    choose drive 1_0_3
    click '#several'
    choose drive 1_0_5
    click '#several'
    act 'pool create' name=pair raid=10:1+1 slice=4M
    is groups/pair.0/drives '1_0_3 1_0_5'
    choose drive 1_0_0
    click_at "$(place_of '[data-id="drive 1_0_2"]')" 1 "$WITH_SHIFT"
    act 'group create' name=rg0 level=5
    is groups/rg0/drives '1_0_0 1_0_1 1_0_2'
    choose group rg0
    act 'group verify'
    click "$(action 'lun create')"
    fill 'lun create' name=db size=1
    look
    press T "$ENTER"
    sees "$(action 'lun create' .reply.bad)" 'does not fit'
    press "$BACKSPACE" 6 M "$ENTER"
    sees '#all-lun' 'db\sonline\sclassic\s16M\srg0'
    choose lun db
    act 'lun expand' size=32M
    is luns/db/size $((32 << 20))
    same "$(marked needed)" "$(printf '%s,' 'drive 0_0_1'{3,4} 'drive 1_0_'{0,1,2} 'fast-cache ' 'group fast-cache.0' \
        'group rg0')sp $(attribute luns/db/owner)"
    choose drive 1_0_1
    same "$(marked dependent)" 'group rg0,lun db'

    ctl 'drive fault 1_0_1 slow delay=1ms count=1' 'lun fault db error op=read count=2' 'lun fault db stall path=l' \
        'fs fault files error op=mkdir'
    fails 'Input/output' read_at "$MNT/luns/db" 0 4096
    look
    sees '#problems' 'file system files: error op=mkdir, 0 hits'
    sees .troubles 'slow .*hit'
    sees '.grid .bar' '^[1-9]'
    act 'drive heal'
    is drives/1_0_1/faults ''
    choose lun db
    sees .troubles 'error op=read count=2, [12] hit'
    sees .grid '^l\s+stall'
    act 'lun heal'
    is luns/db/faults ''

    fast_reads() { lunbox fast-cache show --json | jq '."read-hits" + ."read-misses"'; }
    reads=$(fast_reads) misses=$(attribute fast-cache/misses)
    head -c 1M /dev/urandom | write_at "$MNT/luns/db" 0
    ctl 'cache flush' 'cache drop'
    same "$(fast_reads)" "$reads"
    (($(attribute fast-cache/misses) > misses))
    load() { # DD-OPERAND...
        # shellcheck disable=SC2016
        in_background sh -c 'until [ -e stop ]; do dd bs=64k count=4 conv=notrunc status=none "$@"; done' sh "$@"
    }
    charts_show() { look && text_of figcaption | tr '\n' ' ' | grep -E "$1"; }
    load if=/dev/urandom "of=$LUN"
    eventually charts_show 'read 0 write [1-9].*Read hits cache – FAST –'
    load "if=$MNT/luns/db" of=/dev/null iflag=direct
    eventually charts_show 'read [1-9].*Read hits cache [0-9]+%'
    touch stop
    wait $!
    (($(fast_reads) > reads))

    choose lun "$long"
    act 'lun fault' fault=slow delay=1ms
    for width in 400 640 1280; do
        resize "$width" 900
        same "$(evaluate "[...document.querySelectorAll('body :is(td, .drive, .tile, .action, h2, code)')]
            .filter((one) => one.getBoundingClientRect().right > document.documentElement.clientWidth ||
            (one.matches('.drive') && one.offsetWidth < 44)).length")" 0
        same "$(evaluate "[...document.querySelectorAll('#all-lun td:not(.empty)')]
            .every((one) => one.checkVisibility())")" true
        screenshot "hybrid-$width"
    done
    choose lun db
    act 'lun destroy'
    is_disabled 'lun expand' 'not there any more'
    ctl 'lun create small size=8M pool=pool0 thin=on'
    look
    choose lun small
    act 'lun snapshot' as=monday
    is_disabled 'lun destroy' monday
    printf '%4096s' x | write_at "$MNT/luns/small" 0
    act 'lun restore' from=monday
    cmp -n 4096 "$MNT/luns/small" /dev/zero
    ctl 'lun record small on'
    look
    click '#inspector .more summary'
    act 'lun mark' "label=it's <b>\"#1\"</b> \$x"
    act 'lun trace'
    contains "$(text_of "$(action 'lun trace' .reply)")" "it's <b>"
    click "$(action 'lun accept-loss')"
    sees .cost 'acknowledged could be lost'
    choose pool pool0
    act 'pool relocate'
}

@test "the page puts what is wrong first among 1,500 drives and 200 LUNs, works by keyboard, and keeps its theme" {
    mapfile -t lines < <(
        many_drives
        for i in {0..99}; do
            slot=1_$((i / 30))_$((i % 30 * 2))
            echo "group create rg$i level=1 drives=$slot,${slot%_*}_$((i % 30 * 2 + 1))"
            printf "lun create %s size=1M group=rg$i\n" "a$i" "b$i"
        done
    )
    up_with "${lines[@]}"
    ctl 'drive pull 1_1_0,1_1_2,1_1_4,1_1_6,1_1_8,1_3_18,1_3_19'
    serve
    open_browser "$URL"
    sees '#all-lun tbody tr:nth-child(-n + 3) td:first-child' '^a99\|b99\|a0$'
    sees '#all-group tbody tr:nth-child(-n + 2) td:first-child' '^rg99\|rg30$'
    sees '#problems tbody tr:first-child' 'faulted\sgroup rg99'
    click '#problems .next'
    contains "$(text_of '#problems tbody')" "$(alerts | sed -n 9p)"
    click '#all-lun .next'
    sees '#all-lun .pager' '13 to 24 of 200'
    click '#all-lun th:first-child button'
    click '#all-lun th:first-child button'
    sees '#all-lun tbody tr:first-child' '^b99'
    type_in '#all-lun input' rg7
    look
    press 7
    sees '#all-lun tbody td:first-child' '^b77\|a77$'

    choose drive 0_0_0
    press "$RIGHT" "$DOWN"
    same "$(focused)" '1_0_1, sas, member in rg0'
    press "$ENTER"
    repeat_enter
    press "$TAB" "$TAB" "$TAB" "$TAB" "$ENTER"
    await drive 1_0_1 state=failed
    has_run 'drive fail 1_0_1'
    same "$(focused)" 'Fail: lunbox drive fail 1_0_1'
    press "$ESCAPE" "$END"
    same "$(focused)" '3_4_59, sas, unbound'

    prefer dark
    eventually is_there 'html.dark'
    screenshot many
    click '#theme'
    driver POST /refresh '{}'
    is_there 'html:not(.dark)'
    console_is_clean
}

@test "the page shows markup as text, and says when the array hangs, stops or comes back" {
    markup="<img src=x onerror=alert(1)>\"'&amp;"
    use_array "$WORK/$markup"
    up_raid 5 3
    echo other data >"$markup.img"
    truncate -s 200M "$markup.img"
    lunbox drive add 0_0_9 "image=$WORK/$markup.img"
    serve
    open_browser "$URL"
    choose drive 0_0_9
    same "$(text_of '#directory')" "$LUNBOX_DIR"
    sees '#inspector .heading' foreign
    says() { # HEALTH
        sees '#health' "^$1$"
        same "$(evaluate document.title)" "$1 · lunbox"
    }
    health=$(attribute array/health)
    kill -STOP "$DAEMON"
    says 'not answering'
    is_there .stale
    sees '#away' 'how it was at [0-9:]{8}'
    is_disabled 'drive pull' 'not answering'
    kill -CONT "$DAEMON"
    says "$health"
    lunbox down
    says stopped
    sees '#away' 'is not running'
    contains "$(text_of '#away')" "$markup"
    same "$(evaluate 'document.images.length')" 0
    up
    eventually is_there 'body:not(.stale) #away:empty'
    kill "$SERVER"
    says disconnected
}
