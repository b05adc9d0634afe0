# shellcheck shell=bash disable=SC2154 # the settings come from bench.sh
# The MCx paper's experiment, under realistic timing. It renews its data and its plot in docs/.

SAMPLE_SECONDS=0.5

timed_writes() { # FIO-OPTION...
    fio --name=bench --filename="$lun" --direct=1 --ioengine=libaio --fallocate=none --rw=randwrite \
        --bs=8k --iodepth=16 --norandommap --randseed=1 --output-format=json "$@" | jq '.jobs[0].write'
}

# From the first write on: the time, the writes so far, the dirty bytes and the pre-cleaning age.
sample_cache() {
    local ctl=$LUNBOX_DIR/mnt/ctl
    until (($(<"$ctl/luns/lun0/writes") > 0)); do
        sleep 0.01
    done
    echo "$EPOCHREALTIME 0 0 0"
    while sleep "$SAMPLE_SECONDS"; do
        echo "$EPOCHREALTIME $(<"$ctl/luns/lun0/writes") $(<"$ctl/cache/dirty") $(<"$ctl/groups/rg0/age")"
    done
}

tabulate_samples() { # SECONDS
    awk -v end="$1" 'NR == 1 { start = $1; print "seconds\tiops\tdirty_mib\tage_seconds" }
        NR > 1 && $1 - start < end {
            printf "%.2f\t%d\t%.1f\t%s\n", $1 - start, ($2 - writes) / ($1 - time), $3 / 1048576, $4
        }
        { time = $1; writes = $2 }'
}

settled_mean() { # FILE COLUMN, over the last two thirds of the run
    awk -v column="$2" -v from=$((10 * seconds / 3)) 'NR > 1 && $1 > from { sum += $column; count++ }
        END { print sum / count }' "$1"
}

# A stripe that was never written needs no reading, so the places that the load is going to write are
# written once before, with no timing. The restart leaves the cache empty, and with nothing learnt.
measure_timing() {
    local docs=$here/../../docs data=$work/mcx-experiment.tsv longest_ms back through cache_mib
    printf '%s\n' 'drive add 1_0_0..1_0_5 type=sas size=300G' \
        'group create rg0 level=5 drives=1_0_0..1_0_4' 'lun create lun0 size=100G group=rg0' >"$work/profile"
    lunbox up --profile "$work/profile"
    timed_writes --number_ios=$((10000 + 10000 * seconds)) >/dev/null
    lunbox down
    lunbox up
    lunbox array set timing=realistic
    cache_mib=$(($(<"$LUNBOX_DIR/mnt/ctl/cache/size") / 1024 / 1024))

    sample_cache >"$work/cache_samples" &
    background+=("$!")
    longest_ms=$(timed_writes --time_based --runtime=$((10 * seconds)) | jq '.clat_ns.max / 1e6 | round')
    stop_background
    tabulate_samples $((10 * seconds)) <"$work/cache_samples" >"$data"
    printf '%s\n' 'array set timing=off' 'cache set write=off' 'cache drop' 'array set timing=realistic' \
        >"$LUNBOX_DIR/mnt/ctl/control"
    through=$(timed_writes --time_based --runtime=$((3 * seconds)) | jq '.iops | round')
    discard_array "$LUNBOX_DIR"

    back=$(settled_mean "$data" 2 | jq round)
    record_limit 'realistic 4+1 SAS, 8k writes: write-back (MCx: 900)' IOPS "$back"
    record_limit 'the same: longest write' ms "$longest_ms"
    record_limit 'the same: dirty share of the cache (MCx: 25)' % \
        "$(settled_mean "$data" 3 | jq "100 * . / $cache_mib | round")"
    record_limit 'the same: pre-cleaning age' ms "$(settled_mean "$data" 4 | jq '1000 * . | round')"
    record_limit 'the same: write-through (before MCx, write-back: 513)' IOPS "$through"
    gnuplot -e "data='$data'; back=$back; through=$through; limit=$((cache_mib / 4))" \
        "$here/timing.gnuplot" >"$work/mcx-experiment.svg"
    cp "$data" "$work/mcx-experiment.svg" "$docs"
}
