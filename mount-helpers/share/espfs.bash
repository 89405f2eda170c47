# bash completion for espfs(1). Commands and options come from --help, so they are never stale.

# Offers those of the lines on standard input that begin with $cur.
_espfs_offer() {
    local line
    while IFS= read -r line; do
        [[ $line != "$cur"* ]] || COMPREPLY+=("$line")
    done
}

# Prints "OPTION VALUE" for each option in a help text, with no VALUE if it takes none.
_espfs_options() {
    sed -nE 's/^  (-.), (--[^ ]+)( [^ ]+)?.*/\1\3\n\2\3/p
             s/^  (    )?(-[^ []+)( [^ ]+)?.*/\2\3/p' <<<"$1" | sed 's/\[=.*//'
}

# Offers the entries of the archive $1.
_espfs_members() {
    local archive=$1 directory='' mode name
    __expand_tilde_by_ref archive
    [[ $cur != */* ]] || directory=${cur%/*}/
    _espfs_offer < <("$program" ls -l -- "$archive" "${directory:-.}" 2>/dev/null |
        while read -r mode _ _ _ _ _ _ name; do
            case $mode in
            d*) name+=/ ;;
            l*) name=${name%% -> *} ;;
            esac
            printf '%s\n' "$directory$name"
        done)
    compopt -o filenames 2>/dev/null
    [[ ${COMPREPLY[0]-} != */ ]] || compopt -o nospace 2>/dev/null
}

# Offers values for the option $prev, whose value --help calls $1.
_espfs_value() {
    case $prev:$1 in
    --color:*) _espfs_offer < <(printf '%s\n' always auto never) ;;
    --binary-files:*) _espfs_offer < <(printf '%s\n' binary text without-match) ;;
    *:FILE) _filedir ;;
    *:REPO) _filedir -d ;;
    *:OPT*)
        local given=${cur%"${cur##*,}"} option
        _espfs_offer < <(for option in allow_{other,root} auto_unmount cache_size= \
            default_permissions {d,f,u}mask= fsname= gid= max_hits= nosymfollow \
            query={off,owner,public} querydir= subdir= uid=; do echo "$given$option"; done)
        # bash replaces only what follows the last "=".
        [[ $cur != *=* ]] || COMPREPLY=("${COMPREPLY[@]#"${cur%=*}="}")
        compopt -o nospace 2>/dev/null
        ;;
    esac
}

# Offers the next operand of the command $1. The other arguments are the operands so far.
_espfs_operand() {
    case $1:$# in
    umount:1) _espfs_offer < <(findmnt -lno TARGET -t espfs,fuse.espfs) ;;
    grep:1 | query:2) ;;
    mount:2 | extract:2) _filedir -d ;;
    create:* | add:*) _filedir ;;
    grep:2 | *:1) _filedir esp ;;
    grep:*) _espfs_members "$3" ;;
    cat:2 | diff:[23] | ls:2 | query:3 | extract:* | remove:*) _espfs_members "$2" ;;
    esac
}

_espfs() {
    # shellcheck disable=SC2034 # _init_completion sets them all
    local cur prev words cword split
    _init_completion -s || return
    local program=${words[0]} command=${words[1]}
    __expand_tilde_by_ref program

    if ((cword == 1)) || [[ $command == help ]]; then
        _espfs_offer < <("$program" --help | sed -nE 's/^  ([^ ]+) .*/\1/p')
        return
    fi

    local -A values
    local option value
    while read -r option value; do
        [[ -z $option ]] || values[$option]=$value
    done < <(_espfs_options "$("$program" "$command" --help 2>/dev/null)")

    if [[ $split == true || ${values[${prev:- }]-} ]]; then
        _espfs_value "${values[$prev]-}"
    elif [[ $cur == -* ]]; then
        _espfs_offer < <(printf '%s\n' "${!values[@]}")
    else
        local i operands=() implied=''
        for ((i = 2; i < cword; i++)); do
            case $command:${words[i]%%=*} in
            grep:-[ef] | grep:--regexp | grep:--file) implied=0 ;;
            query:-f | query:--file | extract:--tar) implied=1 ;;
            esac
            if [[ ${words[i]} != -* ]]; then
                operands+=("${words[i]}")
            elif [[ ${values[${words[i]}]-} ]]; then
                ((i += 1))
            fi
        done
        # An option may stand for an operand: a pattern, or the directory to extract to.
        if [[ $implied ]] && ((${#operands[@]} >= implied)); then
            operands=("${operands[@]:0:implied}" '' "${operands[@]:implied}")
        fi
        _espfs_operand "$command" "${operands[@]}"
    fi
}

complete -F _espfs espfs
