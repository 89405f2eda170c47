#!/bin/bash
# Fetches the benchmark's corpora, by package name, into CACHE/<corpus>.
# A corpus that is already there is kept. Needs apt-get, dpkg-deb and npm.
#
# usage: fetch.sh [--quick] CACHE CORPUS...
#        --quick takes a small part of each; give it a cache of its own.
set -euo pipefail

typescript_versions=(5.0.2 5.0.4 5.1.3 5.1.6 5.2.2 5.3.2 5.3.3 5.4.2 5.4.5 5.5.2
    5.5.4 5.6.2 5.6.3 5.7.2 5.7.3 5.8.2 5.8.3 5.9.2 5.9.3)
genome_packages=(ragout-examples sibelia-examples kleborate-examples)
linux_part= # all
headers_count=0 # all
random_size=100000000
photo_count=200

if [ "$1" = --quick ]; then
    shift
    typescript_versions=(5.8.3 5.9.2 5.9.3)
    genome_packages=(sibelia-examples)
    linux_part=/kernel
    headers_count=2
    random_size=10000000
    photo_count=20
fi

# Each fetch_* function fills ./out, in a scratch directory below the cache.

unpack_debs() {
    apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$@"
    for deb in ./*.deb; do dpkg-deb -x "$deb" root; done
}

fetch_headers() {
    local packages
    mapfile -t -n "$headers_count" packages \
        < <(apt-cache search --names-only '^linux-headers-.*-common$' | cut -d' ' -f1 | sort -V)
    [ ${#packages[@]} != 0 ] || { echo "apt knows no linux-headers-*-common" >&2 && exit 1; }
    unpack_debs "${packages[@]}"
    mv root/usr/src/* out/
}

fetch_tgz() {
    (cd out && npm pack --silent "${typescript_versions[@]/#/typescript@}" >/dev/null)
}

fetch_typescript() {
    fetch tgz
    for version in "${typescript_versions[@]}"; do
        mkdir "out/$version"
        tar -xzf "$cache/tgz/typescript-$version.tgz" -C "out/$version" --strip-components=1
    done
}

fetch_tsjs() {
    fetch typescript
    cat "$cache"/typescript/*/lib/typescript.js >out/typescript.js
}

fetch_genomes() {
    unpack_debs "${genome_packages[@]}"
    find root -type f \( -name '*.fasta.gz' -o -name '*.fna.xz' \) | while read -r packed; do
        local plain=${packed#root/usr/share/}
        mkdir -p "out/${plain%/*}"
        case $packed in
        *.gz) gzip -dc "$packed" ;;
        *.xz) xz -dc "$packed" ;;
        esac >"out/${plain%.*}"
    done
}

# Unpacks a version of Linux into a directory.
unpack_linux() {
    unpack_debs "linux-source-$1"
    tar -xf "root/usr/src/linux-source-$1.tar.xz" -C "$2" --strip-components=1 \
        "linux-source-$1$linux_part"
}

fetch_linux() {
    unpack_linux 6.1 out
}

fetch_kernels() {
    fetch linux
    cp -a "$cache/linux" out/6.1
    mkdir out/6.12
    unpack_linux 6.12 out/6.12
}

fetch_photos() {
    for number in $(seq -w "$photo_count"); do
        head -c 2000000 /dev/urandom >"out/IMG_$number.jpg"
    done
}

fetch_random() {
    head -c "$random_size" /dev/urandom >out/random
}

fetch() {
    local work=$cache/$1.part
    [ -d "$cache/$1" ] && return
    echo "fetching $1" >&2
    rm -rf "$work"
    mkdir -p "$work/out"
    (cd "$work" && "fetch_$1")
    mv "$work/out" "$cache/$1"
    rm -rf "$work"
}

mkdir -p "$1"
cache=$(realpath "$1")
shift
for corpus; do fetch "$corpus"; done
