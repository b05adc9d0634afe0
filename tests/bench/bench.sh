#!/usr/bin/env bash
# Measures the lunbox on PATH beside its peers, and prints medians and ratios. Everything is made
# under TMPDIR, which should be on the disk of interest. See docs/performance.md.
set -euo pipefail
export LC_ALL=C
here=$(dirname "${BASH_SOURCE[0]}")

work=$(mktemp -d "${TMPDIR:-/var/tmp}/lunbox-bench-XXXXXX")
# shellcheck source=tests/bench/peers.bash
source "$here/peers.bash"
# shellcheck source=tests/bench/jobs.bash
source "$here/jobs.bash"
# shellcheck source=tests/bench/limits.bash
source "$here/limits.bash"
# shellcheck source=tests/bench/timing.bash
source "$here/timing.bash"
# shellcheck source=tests/bench/pools.bash
source "$here/pools.bash"
# shellcheck source=tests/bench/fast_cache.bash
source "$here/fast_cache.bash"
# shellcheck source=tests/bench/trials.bash
source "$here/trials.bash"
# shellcheck source=tests/bench/scale.bash
source "$here/scale.bash"
# shellcheck source=tests/bench/md.bash
source "$here/md.bash"
# shellcheck source=tests/bench/filesystems.bash
source "$here/filesystems.bash"

clean_up() {
    set +e
    clean_up_jobs
    stop_peers
    clean_up_limits
    clean_up_filesystems
    rm -rf --one-file-system "$work"
}
trap clean_up EXIT

usage() {
    cat <<TEXT
Usage: ./run bench [--json] [--save FILE] [--rounds N] [--seconds N] [--mib N] [NAME...]

  --json       print JSON instead of tables
  --save FILE  also write the JSON there
  --rounds N   take medians of N rounds (3)
  --seconds N  the length of each timed job (3)
  --mib N      the size of each volume (1024)

Names choose among these. With none of a sort, all of that sort are run.
  jobs:   ${JOBS[*]}
          ${LIMITS[*]}
  peers:  ${PEERS[*]}
TEXT
}

is_among() { # NAME CHOICE...
    [[ " ${*:2} " == *" $1 "* ]]
}

now_ms() {
    echo $((${EPOCHREALTIME/./} / 1000))
}

record() { # JOB PEER UNIT VALUE [JSON-OBJECT]
    jq -nc --arg job "$1" --arg peer "$2" --arg unit "$3" --argjson value "$4" \
        --argjson more "${5:-null}" '{$job, $peer, $unit, $value} + $more' >>"$work/samples"
}

skip() { # NAME REASON
    echo "Skipping $1: $2" >&2
    jq -nc --arg skipped "$1" --arg reason "$2" '{$skipped, $reason}' >>"$work/samples"
}

refuse() {
    echo "$1" >&2
    usage >&2
    exit 2
}

json=false saved=/dev/null rounds=3 seconds=3 mib=1024 jobs=() limits=() peers=()
while (($# > 0)); do
    case $1 in
    --json) json=true ;;
    --save)
        saved=${2:?--save needs a file}
        shift
        ;;
    --rounds | --seconds | --mib)
        [[ ${2:-} =~ ^[1-9][0-9]*$ ]] || refuse "$1 needs a whole number above zero."
        declare "${1#--}=$2"
        shift
        ;;
    -h | --help)
        usage
        exit
        ;;
    *)
        if is_among "$1" "${JOBS[@]}"; then
            jobs+=("$1")
        elif is_among "$1" "${LIMITS[@]}"; then
            limits+=("$1")
        elif is_among "$1" "${PEERS[@]}"; then
            peers+=("$1")
        else
            refuse "There is no job or peer called '$1'."
        fi
        ;;
    esac
    shift
done
((mib >= HOT_MIB)) || refuse "--mib is at least $HOT_MIB."
((${#peers[@]} > 0)) || peers=("${PEERS[@]}")
if ((${#jobs[@]} + ${#limits[@]} == 0)); then
    jobs=("${JOBS[@]}")
    ! is_among lunbox "${peers[@]}" || limits=("${LIMITS[@]}")
fi

: >"$work/samples"
for peer in "${peers[@]}"; do
    for job in "${jobs[@]}"; do
        if needs_peer "$job" "$peer"; then
            start_peer "$peer"
            break
        fi
    done
done

# The peers take turns within a job, so that the host's drift is the same for all.
for job in "${jobs[@]}"; do
    printf 'Running %s:' "$job" >&2
    for ((round = 0; round < rounds; round++)); do
        run_job "$job"
    done
    echo >&2
done
stop_peers
for limit in "${limits[@]}"; do
    echo "Running $limit" >&2
    for ((round = 0; round < rounds; round++)); do
        "measure_${limit//-/_}"
    done
done

machine="$(lunbox --version), $(nproc) cores ($(lscpu | sed -n 's/^Model name: *//p' | head -1)),"
machine+=" Linux $(uname -r), $(findmnt -no FSTYPE -T "$work" | tail -1)"
jq -s -L "$here" --arg machine "$machine" --argjson rounds "$rounds" \
    'include "report"; {$machine, $rounds} + summary' "$work/samples" | tee "$saved" |
    if "$json"; then cat; else jq -r -L "$here" 'include "report"; tables'; fi
