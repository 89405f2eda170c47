#!/bin/bash
# `make demo`: archives a directory, mounts the archive, reads a file and makes a query.
#
# usage: demo.sh BUILD [DIRECTORY]
set -eu

espfs=$1/espfs
source=${2:-/usr/include}
source=${source/#\~\//$HOME/} # not every shell expands DIR=~/name
# The mount point is outside the checkout, which `make clean` or `rm -r` must be able to remove.
work=${XDG_CACHE_HOME:-$HOME/.cache}/espfs-demo
archive=$work/demo.esp
mnt=$work/mnt

# Prints a command as one would type it, and runs it.
show() {
    printf '\n$%s\n' "$(printf ' %q' "$@")"
    "$@"
}

# Sets `file` to a text file of the mount, and `word` to a long word from its start.
choose_example() {
    while IFS= read -r -d '' file; do
        word=$(LC_ALL=C grep -oIE -m 40 '[A-Za-z_][A-Za-z0-9_]{3,39}' "$file" |
            awk 'length > length(longest) { longest = $0 } END { print longest }')
        [ -z "$word" ] || return 0
    done < <(find "$mnt" -type f -size +0 -print0)
    return 1
}

fusermount3 -q -u -z "$mnt" 2>/dev/null || true # what an earlier demo left
mkdir -p "$mnt"
# Status 1 says that some input was skipped, and the archive is good.
show "$espfs" create --force "$archive" "$source" || [ $? = 1 ] || exit 2
show "$espfs" mount "$archive" "$mnt"
if choose_example; then
    show head -n 5 "$file"
    show cat "$mnt/.query/$word/.count"
    show head -n 5 "$mnt/.query/$word/.lines"
else
    show ls "$mnt"
    show cat "$mnt/.query-hex/00/.count"
fi
printf '\n%s is mounted on %s.\n' "$source" "$mnt"
printf 'To search it:   cat %q/.query/PATTERN/.lines\n' "$mnt"
printf 'To unmount it:  %q umount %q\n' "$espfs" "$mnt"
