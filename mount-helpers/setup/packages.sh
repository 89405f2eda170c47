#!/bin/sh
# The packages that espfs needs, as debian/control lists them. Run from the top of the source.
#
# usage: packages.sh check COMPILER MODULE...
#            Fails, naming what is missing, unless the compiler and pkg-config modules are there.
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

check() {
    absent=
    has "$1" || absent=" $1"
    shift
    if ! has pkg-config; then
        absent="$absent pkg-config"
    elif ! pkg-config --exists "$@"; then
        for module; do pkg-config --exists "$module" || absent="$absent $module"; done
    fi
    [ -n "$absent" ] || return 0
    echo "espfs cannot be built without:$absent" >&2
    if has dpkg-query && [ -n "$(missing)" ]; then
        echo "'make packages' installs these: $(missing)" >&2
    fi
    return 1
}

install_missing() {
    if ! has apt-get; then
        echo "There is no apt-get here; going on as if these were installed: $(wanted "$@" | xargs)"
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
