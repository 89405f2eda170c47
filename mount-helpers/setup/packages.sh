#!/bin/sh
# The packages that espfs needs, as debian/control lists them. Run from the top of the source.
#
# usage: packages.sh check COMPILER MODULE=VERSION...
#            Fails, naming what is missing or too old, unless the compiler, libbz2 and these
#            pkg-config modules are there.
#        packages.sh install [test|bench|fuzz|lint|deb]...
#            Installs what is missing for a build and for these purposes.
set -eu

# Prints the packages for a build and for the given purposes.
wanted() {
    sed -n '/^Build-Depends:/,/^$/s/^ \(.*\),$/\1/p' debian/control |
        sed 's/^debhelper-compat.*/debhelper <deb>/; s/!nocheck/test/; s/pkg\.espfs\.//g' |
        while read -r package purposes; do
            [ -n "$purposes" ] || echo "$package"
            for purpose; do
                case $purposes in *"<$purpose>"*) echo "$package" ;; esac
            done
        done
    case " $* " in *" deb "*) echo build-essential ;; esac
}

# Prints, on one line, those that no installed package is or provides.
missing() {
    installed=$(dpkg-query -W -f '${db:Status-Status} ${Package} ${Provides}\n' |
        sed -n 's/^installed //p' | tr -s ', ' '\n')
    wanted "$@" | grep -vxF "$installed" | sort -u | xargs
}

has() {
    command -v "$1" >/dev/null
}

# Prints a line on the library MODULE=VERSION, unless it is there in that version or a later one.
complain() {
    module=${1%=*} least=${1#*=}
    if ! pkg-config --exists "$module" 2>/dev/null; then
        echo "  $module >= $least: pkg-config does not find it"
    elif ! pkg-config --atleast-version="$least" "$module"; then
        echo "  $module >= $least: pkg-config finds $(pkg-config --modversion "$module")"
    fi
}

complaints() {
    compiler=$1
    shift
    has pkg-config || echo "  pkg-config: no such program"
    # shellcheck disable=SC2046 # three words for each library
    pkg-config --exists $(echo "$@" | sed 's/=/ >= /g') 2>/dev/null ||
        for library; do complain "$library"; done
    if ! has "${compiler%% *}"; then
        echo "  ${compiler%% *}: no such compiler"
    elif ! echo '#include <bzlib.h>' | sh -c "$compiler -E -" >/dev/null 2>&1; then
        echo "  bzip2: the compiler does not find bzlib.h"
    fi
}

check() {
    lines=$(complaints "$@")
    [ -n "$lines" ] || return 0
    echo "espfs cannot be built without: $(echo "$lines" | sed 's/^  //; s/[ :].*//' | xargs)" >&2
    echo "$lines" >&2
    if has apt-get && [ -n "$(missing)" ]; then
        echo "'make packages' installs these: $(missing)" >&2
    fi
    return 1
}

install_missing() {
    if ! has apt-get; then
        echo "There is no apt-get here, so nothing is installed."
        [ $# = 0 ] || echo "Beside the libraries, this needs what Debian calls:" \
            "$(wanted "$@" | grep -vxF "$(wanted)" | xargs)"
        return
    fi
    packages=$(missing "$@")
    [ -n "$packages" ] || return 0
    echo "Installing missing packages: $packages"
    set -- env DEBIAN_FRONTEND=noninteractive DEBCONF_NOWARNINGS=yes \
        apt-get -qq -o DPkg::Lock::Timeout=300
    if [ "$(id -u)" != 0 ]; then
        has sudo || { echo "That takes root, and there is no sudo here." >&2 && return 1; }
        set -- sudo "$@"
    fi
    # One unreachable source fails the update, though the others may have all that is needed.
    "$@" update || true
    # shellcheck disable=SC2086 # one word for each package
    "$@" install -y --no-install-recommends $packages >/dev/null
}

action=$1
shift
case $action in
check) check "$@" ;;
install) install_missing "$@" ;;
*) echo "packages.sh: $action: no such action" >&2 && exit 2 ;;
esac
