# What a running array says of all that it has stored, apart from its LUNs' data. An archive has this as `facts`, from
# just before its array stopped, and every later release has to say the same. So the lists here never grow.
# shellcheck shell=bash

stored_attributes() {
    grep -H '' array/{timing,drive-timeout,notify-on,mttf,error-rate,shelf} clock/{now,state,speed} power/faults \
        sps/*/{state,pair} enclosures/*/{zones-off,pair} drives/*/{state,type,size,serial,group,errors,faults,slow} \
        groups/*/{state,level,size,free,drives,pool,hold,rate,repaired,mismatches,lost} \
        groups/*/{verifies,corrected,uncorrectable} \
        spares/{delay,rules,fit,method,defer-service,sniffer,policy,service} spare-pools/*/policy \
        cache/{size,write,max-age} fast-cache/{state,drives,size,pair-size,quiet} \
        pools/*/{state,size,used,reserved,groups,slice,fast-cache,alert} \
        pools/*/{relocation,status,last-start,last-end,until,schedule,window,days,rate} fast-vp/state \
        luns/*/{state,size,type,group,pool,owner,allocated,tiers,tiering,compress,origin,created,wwn,parts,lost} \
        luns/*/{faults,volatile,mode,fast-cache} consistency-groups/*/luns \
        fs/*/{state,model,size,files,faults} jobs/*/{kind,target,state}
}

# Extended attributes come from tar, since getfattr is seldom installed.
tree_facts() ( # DIRECTORY FORMAT
    cd "$1" || exit
    find . -printf "$1 %p %y %m %U:%G %n $2 %l\n" | sort
    find . -type f -exec sha256sum {} + | sort -k 2
    find . ! -type s | sort | tar --xattrs --no-recursion -T - -c | grep -ao 'SCHILY\.xattr\.user\..*' || true
)

# A state is taken after each step, with all that was not safe and with none of it.
record_facts() { # KIND NAME
    local step point
    lunbox "$1" trace "$2" | sed "s/^/$2 /"
    for step in $(seq 0 "$(<"ctl/${1/lun/luns}/$2/record-steps")"); do
        for point in "$step" "$step.0"; do
            if [[ $1 == fs ]]; then
                tree_facts "states/$2/$point-0" '%T@'
            else
                sha256sum "states/$2/$point-0"
            fi
        done
    done
}

list_facts() ( # MOUNT-POINT
    shopt -s nullglob
    export LC_ALL=C
    cd "$1" || exit
    (cd ctl && stored_attributes)
    for path in ctl/pools/*; do
        [[ $(<"$path/state") == faulted ]] || lunbox pool slices "${path##*/}" | sed "s/^/slices ${path##*/} /"
    done
    for path in fs/*; do
        [[ $(<"ctl/$path/state") != online ]] || tree_facts "$path" '%A@ %T@ %C@'
    done
    for path in ctl/{luns,fs}/*/record; do
        [[ $(<"$path") == off && $path =~ ctl/(lun|fs)s?/(.*)/ ]] || continue
        record_facts "${BASH_REMATCH[@]:1}"
    done
)
