#!/usr/bin/env bash
# Builds the commands for any Linux with glibc 2.17 or later, as a wheel and as a tar file in target/dist.
# Usage: scripts/dist.sh [--test] [x86_64] [aarch64]
# --test then tries them, which needs root.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

# pack_tar MACHINE: takes the commands out of its wheel, and puts the man pages and completions beside them.
pack_tar() {
    local name=sixfs-$version-$1-linux
    python3 -m zipfile -e "$target"/dist/sixfs-"$version"-*_"$1".whl "$scratch/wheel-$1"
    install -D -t "$scratch/$name/bin" "$scratch/wheel-$1"/*.data/scripts/*
    sixfs manual "$scratch/$name/share"
    install -D -m 644 -t "$scratch/$name/share/doc/sixfs" README.md
    install -D -m 644 -t "$scratch/$name/share/doc/sixfs/docs" docs/*
    tar -czf "$target/dist/$name.tar.gz" --owner 0 --group 0 --sort name -C "$scratch" "$name"
}

tests=
if [[ ${1:-} == --test ]]; then tests=1 && shift; fi
(($#)) || set -- x86_64 aarch64
build
version=$(sixfs --version | cut -d' ' -f2)
need_python dist maturin==1.17.3 ziglang==0.15.2
make_scratch
umask 022
for machine in "$@"; do
    rustup --quiet target add "$machine-unknown-linux-gnu"
    # Zig links against the symbols of an old glibc, and compiles C for either machine.
    PATH=$target/tools/dist/bin:$PATH maturin build --release --locked --strip --bindings bin --zig \
        --compatibility manylinux2014 --target "$machine-unknown-linux-gnu" --out "$target/dist"
    pack_tar "$machine"
done
if [[ $tests ]]; then
    need bats:bats jq:jq binutils:readelf acl:setfacl attr:setfattr qemu-user:qemu-aarch64 libc6-arm64-cross:/usr/aarch64-linux-gnu/lib/libc.so.6
    bats --timing --print-output-on-failure tests/dist
fi
ls "$target"/dist/*
