# What the scripts here share. They work in a throwaway directory, with the array in `array` and what
# each LUN should hold in `models`.
# shellcheck shell=bash

work=$(mktemp -d)
export LUNBOX_DIR=$work/array
trap 'lunbox down --force 2>/dev/null || true; rm -rf --one-file-system "$work"' EXIT
cd "$work" || exit
mkdir models

ctl() {
    printf '%s\n' "$@" >array/mnt/ctl/control
}

put() { # LUN OFFSET-KIB LENGTH-KIB
    if [[ -n ${plain:-} ]]; then
        head -c "$3k" /dev/zero | tr '\0' x
    else
        seq -f "$(printf '%-496s' "$1 $2 $3") %14g" $((2 * $3))
    fi >piece
    for file in "array/mnt/luns/$1" "models/$1"; do
        dd if=piece of="$file" bs=1M seek="$2k" oflag=seek_bytes conv=notrunc,fsync status=none
    done
}

create() { # LUN SIZE OPTION...
    lunbox lun create "$1" "size=$2" "${@:3}"
    truncate -s "$2" "models/$1"
    put "$1" 0 160
    put "$1" 1001 3
}

pack() { # ARCHIVE
    (cd models && sha256sum -- *) >sums
    tar --sparse --hole-detection=seek --owner=0 --group=0 --exclude=pid --exclude=log -c array sums | xz -9e >"$1"
}
