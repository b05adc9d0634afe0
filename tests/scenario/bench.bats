#!/usr/bin/env bats
# The benchmark's machinery. No figure is judged here.

# shellcheck source=tests/scenario/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

BENCH=$BATS_TEST_DIRNAME/../bench

@test "the benchmark runs one job on chosen peers, and cleans up" {
    mkdir scratch
    TMPDIR=$WORK/scratch guarded "$BENCH/bench.sh" --rounds 1 --mib 64 --save saved.json seq-write \
        lunbox floor >tables
    same "$(jq -c '[.results[] | select(.value > 0) | [.job, .peer]]' saved.json)" \
        '[["seq-write","lunbox"],["seq-write","floor"]]'
    same "$(jq '.results | all(.p99_us > 0 and .stolen_percent >= 0)' saved.json)" true
    contains "$(<tables)" '99th-percentile latency'
    same "$(ls scratch)" ''
}

@test "a peer whose I/O fails is named and the benchmark goes on, unless it is lunbox" {
    mkdir scratch bin
    cat >bin/fio <<SCRIPT
#!/bin/sh
case "\$*" in --name=bench*"/\$BROKEN/"*) exit 1 ;; esac
exec $(command -v fio) "\$@"
SCRIPT
    chmod +x bin/fio
    bench=(env "PATH=$WORK/bin:$PATH" "TMPDIR=$WORK/scratch" "$BENCH/bench.sh" --rounds 1 --mib 64
        --json seq-write floor)
    BROKEN=floor guarded "${bench[@]}" host >report
    same "$(jq -c '[.results[].peer, .skipped[].name]' report)" '["host","a round of seq-write on floor"]'
    BROKEN=lunbox fails 'Running seq-write' guarded "${bench[@]}" lunbox
    same "$(ls scratch)" ''
}

@test "the benchmark refuses a name that it does not know" {
    exits 2 "no job or peer called 'nothing'" "$BENCH/bench.sh" nothing
}

@test "the report takes medians, judges ratios and names what was skipped" {
    for sample in lunbox:90 floor:100 lunbox:10 floor:400 lunbox:80 floor:50; do
        jq -n "{job: \"hot-read\", peer: \"${sample%:*}\", unit: \"IOPS\", value: ${sample#*:}}"
    done >samples
    jq -n '{skipped: "btrfs", reason: "it needs root"}' >>samples
    jq -s -L "$BENCH" 'include "report"; summary' samples >report
    same "$(jq -c '.ratios | map([.against, .ratio, .met])' report)" '[["floor",0.8,false]]'
    contains "$(jq -r -L "$BENCH" 'include "report"; tables' report)" 'Skipped btrfs: it needs root'
}

@test "a sample's latency has the submission and the flush in it, and stolen time is told apart" {
    jq -n 'def p99($ns): {percentile: {"99.000000": $ns}};
        {jobs: [{read: {total_ios: 0}, sync: {lat_ns: p99(500000)},
            write: {total_ios: 10, iops: 5, io_bytes: 40960, clat_ns: p99(1000), lat_ns: p99(70000)}}]}' >fio.json
    jq -c -L "$BENCH" 'include "report"; fio_sample("IOPS"; {busy_us: 100, stolen_us: 50, sectors: 8};
        {busy_us: 400, stolen_us: 150, sectors: 168})' fio.json >sample
    same "$(<sample)" '{"value":5,"p99_us":570,"cpu_us_per_io":30,"stolen_percent":25,"host_bytes_per_byte":2}'
}
