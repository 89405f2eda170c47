#!/bin/bash
# Fetches the benchmark's corpora, by package name, into CACHE/<corpus>.
# A corpus that is already there is kept. Needs apt-get, dpkg-deb and npm.
#
# usage: fetch.sh CACHE CORPUS...
set -euo pipefail

typescript_versions=(5.0.2 5.0.4 5.1.3 5.1.6 5.2.2 5.3.2 5.3.3 5.4.2 5.4.5 5.5.2
    5.5.4 5.6.2 5.6.3 5.7.2 5.7.3 5.8.2 5.8.3 5.9.2 5.9.3)

# Each fetch_* function fills ./out, in a scratch directory below the cache.

unpack_debs() {
    apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$@"
    for deb in ./*.deb; do dpkg-deb -x "$deb" root; done
}

fetch_headers() {
    local packages
    mapfile -t packages < <(apt-cache search --names-only '^linux-headers-.*-common$' | cut -d' ' -f1)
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
    unpack_debs ragout-examples sibelia-examples kleborate-examples
    find root -type f \( -name '*.fasta.gz' -o -name '*.fna.xz' \) | while read -r packed; do
        local plain=${packed#root/usr/share/}
        mkdir -p "out/${plain%/*}"
        case $packed in
        *.gz) gzip -dc "$packed" ;;
        *.xz) xz -dc "$packed" ;;
        esac >"out/${plain%.*}"
    done
}

fetch_linux() {
    unpack_debs linux-source-6.1
    tar -xf root/usr/src/linux-source-6.1.tar.xz -C out --strip-components=1
}

fetch_random() {
    head -c 100000000 /dev/urandom >out/random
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
