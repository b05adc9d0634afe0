# Completion for lunbox. Where the program offers nothing, bash offers files.
# shellcheck shell=bash

_lunbox() {
    local line=${COMP_LINE:0:COMP_POINT} words
    read -ra words <<<"$line"
    [[ $line != *[[:space:]] ]] || words+=('')
    mapfile -t COMPREPLY < <("$1" complete -- "${words[@]:1}" 2>/dev/null)
    [[ ${COMPREPLY[0]:-} != *= ]] || compopt -o nospace 2>/dev/null

    # Bash replaces only what follows the last = or : of the word.
    local current=${words[-1]} breaks=${COMP_WORDBREAKS//[^=:]/}
    [[ -z $breaks ]] || COMPREPLY=("${COMPREPLY[@]#"${current%"${current##*["$breaks"]}"}"}")
}

complete -o default -F _lunbox lunbox
