#!/bin/sh
# `make install` and `make uninstall`: one list of files serves both. The Makefile sets BUILD,
# PREFIX, VERSION, SONAME and HELPERS; the other directories may be set on its command line.
#
# usage: install.sh install|uninstall
set -eu

action=$1
: "${DESTDIR:=}"
: "${BINDIR:=$PREFIX/bin}"
: "${LIBDIR:=$PREFIX/lib}"
: "${INCLUDEDIR:=$PREFIX/include}"
: "${DATADIR:=$PREFIX/share}"
: "${MANDIR:=$DATADIR/man}"
: "${ZSHDIR:=$DATADIR/zsh/site-functions}"
# mount(8) looks for its helpers in /sbin, whatever PATH says. A private prefix keeps to itself.
case ${PREFIX%/} in
/usr | /usr/local) : "${SBINDIR:=/sbin}" ;;
*) : "${SBINDIR:=$PREFIX/sbin}" ;;
esac

# Removes the file $1, and fails unless it is to be installed.
make_way() {
    echo "$action $DESTDIR$1"
    rm -f "$DESTDIR$1" || exit
    [ "$action" = install ] || return 1
    mkdir -p "$DESTDIR${1%/*}" || exit
}

copy() {
    if make_way "$3"; then install -m "$1" "$2" "$DESTDIR$3"; fi
}

symlink() {
    if make_way "$2"; then ln -s "$1" "$DESTDIR$2"; fi
}

pkg_config_file() {
    cat <<EOF
prefix=$PREFIX
libdir=$LIBDIR
includedir=$INCLUDEDIR

Name: espfs
Description: Read and search espfs archives
Version: $VERSION
Libs: -L\${libdir} -lespfs
Cflags: -I\${includedir}
EOF
}

umask 022
copy 755 "$BUILD/espfs" "$BINDIR/espfs"
for helper in $HELPERS; do
    symlink "$BINDIR/espfs" "$SBINDIR/$helper"
done

copy 644 "$BUILD/libespfs.so" "$LIBDIR/$SONAME"
symlink "$SONAME" "$LIBDIR/libespfs.so"
copy 644 core/espfs.h "$INCLUDEDIR/espfs.h"
if make_way "$LIBDIR/pkgconfig/espfs.pc"; then
    pkg_config_file >"$DESTDIR$LIBDIR/pkgconfig/espfs.pc"
fi

for page in man/*.[1-8]; do
    copy 644 "$page" "$MANDIR/man${page##*.}/${page#man/}"
done
copy 644 mount-helpers/share/espfs.bash "$DATADIR/bash-completion/completions/espfs"
copy 644 mount-helpers/share/espfs.zsh "$ZSHDIR/_espfs"
copy 644 mount-helpers/share/espfs.xml "$DATADIR/mime/packages/espfs.xml"
copy 644 mount-helpers/share/espfs.magic "$DATADIR/espfs/magic"
if [ "$action" = uninstall ] && [ -d "$DESTDIR$DATADIR/espfs" ]; then
    rmdir --ignore-fail-on-non-empty "$DESTDIR$DATADIR/espfs"
fi

# With DESTDIR, the rest is the package manager's work.
[ -z "$DESTDIR" ] || exit 0
if [ -d "$DATADIR/mime/packages" ] && command -v update-mime-database >/dev/null; then
    XDG_DATA_DIRS=$DATADIR update-mime-database "$DATADIR/mime"
fi
if [ "$SBINDIR" = /sbin ]; then
    /sbin/ldconfig
elif [ "$action" = install ]; then
    echo "'mount -t espfs' needs its helper in /sbin: for that, install with SBINDIR=/sbin."
fi
