#!/usr/bin/env bats
# What drives have done and what they carry, iostat, and the progress and reports of jobs.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

drive() { # SLOT FILTER
    lunbox drive show "$1" --json | jq -e "$2"
}

@test "a slow drive is measured, named and cleared, and the members that wait with it are not" {
    up_raid 5 3 1
    fill
    drive 0_0_5 '."written-bytes" >= 4194304 and .writes > 0 and ."write-time" > 0'
    drive 0_0_7 '.reads + .writes == 0'
    ctl 'drive fault 0_0_5 slow op=read delay=300ms'
    # shellcheck disable=SC2016
    in_background sh -c 'until [ -e stop ]; do echo "cache drop" >"$1/control"; head -c 512k "$0"; done >/dev/null' "$LUN" "$CTL"
    await drive 0_0_5 slow=on
    same "$(attribute status.json | jq -c '[.health, (.problems[] | .alert, .name)]')" '["degraded","drive-slow","0_0_5"]'
    lunbox iostat 0.7 2 --json >rates
    touch stop
    wait $!
    tail -n 1 rates | jq -e '.groups[0] | .name == "rg0" and .reads > 0 and .drives[1]."read-latency" >= 0.3
        and .drives[1].busy > 0.3 and .drives[0].busy < .drives[1].busy / 2'
    same "$(wc -l <rates)" 2
    lunbox iostat | grep -E '^  0_0_5 .*[0-9]ms .*% slow$'
    drive 0_0_5 '([.latencies[] | select(.op == "read") | .requests] | add) == .reads and ."busy-time" >= 1
        and any(.latencies[]; ."up-to" == 1) and ."fault-details"[0].hits > 0 and ."read-bytes" > 0'
    attribute metrics >scraped
    grep -E '^lunbox_drive_request_duration_seconds_count\{drive="0_0_5",op="read"\} [1-9]' scraped
    grep -E '^lunbox_drive_busy_seconds_total\{drive="0_0_5"\} [1-9]' scraped
    restart
    is drives/0_0_5/slow on
    same "$(grep -cF '[drive-slow]' "$CTL/events")" 1
    ctl 'drive heal 0_0_5'
    restart
    is array/health ok
    contains "$(attribute events)" 'clear drive 0_0_5 cleared [drive-slow]'
    exits 2 INTERVAL lunbox iostat 0
    exits 2 COUNT lunbox iostat 1 0
}

@test "a drive lists its LUNs, through a pool too, and series join them" {
    up_with_pool
    ctl 'drive add 1_0_0..1_0_2 size=128M' 'group create rg0 level=1 drives=1_0_0,1_0_1' \
        'lun create plain size=1M group=rg0' 'lun snapshot lun0 as=then'
    is drives/0_0_6/luns 'lun0 then'
    is drives/1_0_1/luns plain
    is drives/1_0_2/luns ''
    drive 0_0_6 '.luns == ["lun0", "then"]'
    attribute metrics >scraped
    grep -E '^lunbox_drive_info\{drive="0_0_6",.*group="pool0.0",pool="pool0"\} 1' scraped
    grep -Fx 'lunbox_lun_info{lun="plain",type="classic",group="rg0",pool=""} 1' scraped
    grep -Fx 'lunbox_lun_info{lun="lun0",type="thin",group="",pool="pool0"} 1' scraped
    fill
    ctl 'drive add 0_0_9 size=256M' 'group hold pool0.0 at=50%' 'drive fail 0_0_6' 'clock advance 5m'
    await group pool0.0 progress=50
    is luns/lun0/rebuilt 50
    is luns/plain/rebuilt 100
}

rebuilt() {
    lunbox lun list --json | jq -c '[.[].rebuilt]'
}

@test "a rebuild goes LUN by LUN, and a second drive halves their progress" {
    up_raid 6 4 2
    ctl 'lun create lun1 size=8M group=rg0'
    fill
    write_at "$MNT/luns/lun1" 0 <model
    ctl 'cache flush' 'group hold rg0 at=25%' 'drive fail 0_0_5'
    same "$(rebuilt)" '[0,0]'
    ctl 'clock advance 5m'
    await group rg0 progress=25
    same "$(rebuilt)" '[50,0]'
    ctl 'drive fail 0_0_6' 'clock advance 5m'
    same "$(rebuilt)" '[25,0]'
    ctl 'group hold rg0 at=75%'
    await group rg0 progress=75
    restart
    same "$(rebuilt)" '[75,50]'
    contains "$(attribute metrics)" 'lunbox_lun_rebuilt_ratio{lun="lun0"} 0.75'
    ctl 'group release rg0'
    await_optimal
    same "$(rebuilt)" '[100,100]'
}

report() {
    lunbox group show rg0 --json | jq -c '[.verifies, .corrected, .uncorrectable]'
}

@test "a verify reports what it has corrected and what it could not, until that is cleared" {
    up_raid 5 3
    fill
    corrupt 0
    corrupt "$M"
    corrupt $((M + 64 * K))
    verify
    restart
    same "$(report)" '[1,1,2]'
    contains "$(attribute metrics)" 'lunbox_group_uncorrectable_sectors_total{group="rg0"} 2'
    ctl 'group clear-report rg0'
    crash
    up
    same "$(report)" '[0,0,0]'
    is groups/rg0/lost 2
}
