# shellcheck shell=bash disable=SC2154 # the settings come from bench.sh
# Linux's md, which few hosts of a benchmark may load. Under emulation its bytes count, and its speed does not.

measure_md() {
    local job ratio
    if ! PATH=$PATH:/usr/sbin:/sbin command -v mdadm >/dev/null ||
        ! GUEST=$here/md-guest.sh MORE_MODULES=raid456 "$here/../kernels/kernels.sh" \
            "$(dirname "$(command -v lunbox)")" 6.12 >"$work/md"; then
        skip md "it needs mdadm, and what './run kernels' needs"
        return
    fi
    while read -r job ratio; do
        record_limit "md RAID 6 with a journal, $job writes" 'bytes a byte' "$ratio"
    done < <(sed -n 's/^ok [0-9]* - [^:]*: //p' "$work/md")
}
