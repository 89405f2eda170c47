#compdef espfs
# zsh completion for espfs(1). Commands and options come from --help, so they are never stale.

# Offers the entries of the archive that is operand number $1.
_espfs_members() {
    local archive=${(Q)line[$1]} entry name
    local -a directories others expl
    compset -P '*/'
    for entry in ${(0)"$($program ls -l0 -- ${archive/#\~/$HOME} ${(Q)IPREFIX:-.} 2>/dev/null)"}; do
        name=${entry#*:[0-9][0-9]:[0-9][0-9] }
        case $entry in
        d*) directories+=("$name") ;;
        l*) others+=("${name%% -> *}") ;;
        *) others+=("$name") ;;
        esac
    done
    _description members expl 'path in the archive'
    compadd "$expl[@]" -S / -a directories
    compadd "$expl[@]" -a others
}

_espfs_mounts() {
    local -a expl
    _wanted mounts expl 'mount point' compadd -- ${(f)"$(findmnt -lno TARGET -t espfs,fuse.espfs)"}
}

_espfs_mount_options() {
    _values -s , 'mount option' allow_{other,root} auto_unmount cache_size:size \
        default_permissions {d,f,u}mask:mask fsname:name gid:group max_hits:number nosymfollow \
        'query:who:(off owner public)' querydir:name subdir:path uid:user
}

# Adds to `specs` the options that the command $1 lists in its help.
_espfs_options() {
    local entry action name summary
    local -a match mbegin mend
    for entry in ${(f)"$($program $1 --help 2>/dev/null)"}; do
        [[ $entry =~ '^  (-.|  ),? ?( --[a-z0-9-]+)?(\[=[A-Z]+\]| [A-Z][^ ]*)?( +(.*))?$' ]] || continue
        summary=${match[5]//(#m)[][:\\]/\\$MATCH}
        case ${match[2]# }:${match[3]# } in
        --color:*) action='(always auto never)' ;;
        --binary-files:*) action='(binary text without-match)' ;;
        *:FILE) action=_files ;;
        *:REPO) action='_files -/' ;;
        *:OPT*) action=_espfs_mount_options ;;
        *) action=' ' ;;
        esac
        for name in ${=match[1]} ${=match[2]}; do
            case $name:$match[3] in
            *:) specs+=("*${name}[$summary]") ;;
            *:\[*) specs+=("*$name=-[$summary]::value:$action") ;;
            --*) specs+=("*$name=[$summary]:${(L)match[3]# }:$action") ;;
            *) specs+=("*$name+[$summary]:${(L)match[3]# }:$action") ;;
            esac
        done
    done
}

_espfs() {
    local program=${~words[1]} command=$words[2]
    local -a specs
    if ((CURRENT == 2)) || [[ $command == help ]]; then
        specs=(${(f)"$($program --help | sed -nE 's/^  ([^ ]+) +/\1:/p')"})
        _describe command specs
        return
    fi
    shift words
    ((CURRENT--))

    local archive=':archive:_files -g "*.esp(-.)"' directory=':directory:_files -/'
    local pattern=':pattern: '
    # An option may stand for an operand.
    ((words[(I)(-[ef]|--regexp|--file)*])) && pattern=
    ((words[(I)--tar])) && directory=
    case $command in
    create | add) specs=($archive '*:source:_files') ;;
    mount) specs=($archive $directory) ;;
    umount) specs=(':mount point:_espfs_mounts') ;;
    query) specs=($archive $pattern ':path:{_espfs_members 1}') ;;
    grep) specs=($pattern $archive "*:path:{_espfs_members $(($#pattern ? 2 : 1))}") ;;
    diff) specs=($archive ':old:{_espfs_members 1}' ':new:{_espfs_members 1}') ;;
    log) specs=($archive ':path within the snapshots: ') ;;
    ls | cat) specs=($archive ':path:{_espfs_members 1}') ;;
    remove) specs=($archive '*:path:{_espfs_members 1}') ;;
    extract) specs=($archive $directory '*:path:{_espfs_members 1}') ;;
    *) specs=($archive) ;;
    esac
    _espfs_options $command
    _arguments -s -S : $specs
}

_espfs "$@"
