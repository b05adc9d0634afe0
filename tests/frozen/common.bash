# What the scripts here share. They work in a throwaway directory, with the array in `array` and what
# each LUN should hold in `models`.
# shellcheck shell=bash

here=$(realpath "$(dirname "$0")")
# shellcheck source=tests/frozen/facts.bash
source "$here/facts.bash"

work=$(mktemp -d)
export LUNBOX_DIR=$work/array
trap 'lunbox down --force 2>/dev/null || true; rm -rf --one-file-system "$work"' EXIT
cd "$work" || exit
mkdir models
touch unread # the sums of LUNs that have no model

ctl() {
    printf '%s\n' "$@" >array/mnt/ctl/control
}

# shellcheck disable=SC2120 # only the first start has options
up() {
    lunbox up --no-host-sync "$@" 2>said || { cat said >&2 && false; }
}

crash() {
    kill -KILL "$(<array/pid)"
    fusermount3 -uz array/mnt
    flock array true
}

# Each sector names the write that it is from.
put_unflushed() { # LUN OFFSET-KIB LENGTH-KIB [DD-OPERAND...]
    if [[ -n ${plain:-} ]]; then
        head -c "$3k" /dev/zero | tr '\0' x
    else
        seq -f "$(printf '%-496s' "$1 $2 $3") %14g" $((2 * $3))
    fi >piece
    for file in "array/mnt/luns/$1" "models/$1"; do
        dd if=piece of="$file" bs=1M seek="$2k" oflag=seek_bytes conv=notrunc status=none "${@:4}"
    done
}

put() { # LUN OFFSET-KIB LENGTH-KIB
    put_unflushed "$@" conv=fsync
}

punch() { # LUN OFFSET LENGTH
    for file in "array/mnt/luns/$1" "models/$1"; do
        fallocate --punch-hole --offset "$2" --length "$3" "$file"
    done
}

# In `sums`, lost sectors count as zeros.
forget() { # LUN OFFSET
    dd if=/dev/zero of="models/$1" count=1 seek="$2" oflag=seek_bytes conv=notrunc status=none
}

damage() { # FILE OFFSET
    printf '%16s' damage | dd of="$1" seek="$2" oflag=seek_bytes conv=notrunc status=none
}

# Sets `slot` and `place`.
locate() { # LUN OFFSET
    [[ $(lunbox lun locate "$1" "offset=$2") =~ drive=(.*)\ offset=(.*) ]]
    # shellcheck disable=SC2034
    slot=${BASH_REMATCH[1]} place=${BASH_REMATCH[2]}
}

# Sets `job`. The drives are slow until it has been paused, or it might end first.
start_paused() { # SLOT... -- COMMAND...
    local slots=()
    while [[ $1 != -- ]]; do
        slots+=("$1")
        shift
    done
    printf 'drive fault %s slow op=read delay=300ms\n' "${slots[@]}" >array/mnt/ctl/control
    job=$(lunbox "${@:2}" | cut -d= -f2)
    lunbox job pause "$job"
    printf 'drive heal %s\n' "${slots[@]}" >array/mnt/ctl/control
}

create() { # LUN SIZE OPTION...
    lunbox lun create "$1" "size=$2" "${@:3}"
    truncate -s "$2" "models/$1"
    put "$1" 0 160
    put "$1" 1001 3
}

note_facts() {
    list_facts array/mnt >facts
}

pack() { # ARCHIVE [FILE...]
    (cd models && sha256sum -- * && cat ../unread) >sums
    find array "${@:2}" -type f \( -name '*.img' -o -name nvram -o -path '*/segments/*' \) \
        -exec fallocate --dig-holes {} \;
    tar --sparse --hole-detection=seek --owner=0 --group=0 --exclude=pid --exclude=log -c array sums facts "${@:2}" |
        xz -9 >"$1"
}
