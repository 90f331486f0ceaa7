#!/usr/bin/env bash
# Measures sixfs, and prints the tables of docs/performance.md. Needs root, and 16 GiB in TMPDIR.
# Usage: scripts/bench.sh [peers] [opens] [jobs] [packed] [remote] [checksums] [encrypted] [stream] [growth] [polling] [readahead] [hit] [scale] [import] [library]
# RUNS (default 3) is how many runs each median is taken over; scale runs once.
if ((EUID == 0)) && [[ -z ${IN_NAMESPACE:-} ]]; then IN_NAMESPACE=1 exec unshare --mount "$0" "$@"; fi
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"
project=$PWD
# shellcheck source=tests/bench/measure.bash
source tests/bench/measure.bash
# shellcheck source=tests/bench/peers.bash
source tests/bench/peers.bash
# shellcheck source=tests/bench/jobs.bash
source tests/bench/jobs.bash
# shellcheck source=tests/bench/scale.bash
source tests/bench/scale.bash
# shellcheck source=tests/bench/packed.bash
source tests/bench/packed.bash
# shellcheck source=tests/bench/remote.bash
source tests/bench/remote.bash
# shellcheck source=tests/bench/checksums.bash
source tests/bench/checksums.bash
# shellcheck source=tests/bench/encrypted.bash
source tests/bench/encrypted.bash

read_cold() {
    drop_caches
    sixfs mount -o "ro,direct_io,$2" "$1" mnt
    seconds dd if=mnt/file of=/dev/null bs=4k
    sixfs umount mnt
}

bench_readahead() {
    local image options times
    mount_simulated_disk far
    format sixfs
    attach sixfs
    head -c 64M /dev/urandom >mnt/file
    detach
    cp disk.img far/
    table "64 MiB in 4 KiB reads, seconds" readahead=0 default speed-up
    for image in far/disk.img disk.img; do
        times=()
        for options in readahead=0 ""; do times+=("$(median read_cold $image "$options")"); done
        row $image "${times[@]}" "$(ratio "${times[@]}")"
    done
}

bench_hit() {
    cargo bench --quiet --locked --manifest-path "$project/Cargo.toml" --bench hit -- --output-format bencher |
        grep .
}

build_with() {
    rm -f disk.img
    seconds sh -c "$1 -q -d /usr/include disk.img 1G && sync disk.img"
}

bench_import() {
    local ours theirs
    tar -c /usr/include 2>/dev/null | cat >/dev/null
    ours=$(median build_with mkfs-sixfs) theirs=$(median build_with "mke2fs -t ext4")
    table "seconds" mkfs-sixfs mke2fs ratio
    row "-d /usr/include" "$ours" "$theirs" "$(ratio "$ours" "$theirs")"
}

# read_data_set WAY: times one pass over $image, from opening it until it is closed.
read_data_set() {
    local reader=$target/release/examples/read-all
    case $1 in
    library) seconds "$reader" "$image" ;;
    mount) seconds sixfs run -o ro "$image" mnt -- "$reader" mnt ;;
    esac
}

bench_library() {
    local image n
    cargo build --quiet --release --locked --manifest-path "$project/Cargo.toml" --example read-all
    for n in {1..20}; do
        mkdir -p "data/$n"
        head -c $((1000 * n * 1000)) /dev/urandom | split -a 3 -b $((n * 1000)) - "data/$n/"
    done
    mkfs-sixfs -q -d data samples.img
    mkfs-sixfs -q -d /usr/include headers.img
    sixfs pack -q headers.img headers.zst
    table "one pass, seconds" library "a new mount" speed-up
    for image in samples.img headers.img headers.zst; do
        cat $image >/dev/null
        take_turns read_data_set library mount
        row $image "${medians[@]}" "$(ratio "${medians[1]}" "${medians[0]}")"
    done
    rm -r data samples.img headers.*
}

((EUID == 0)) || die "needs root, to drop the kernel's caches and to mount ext4"
need fio:fio fuse2fs:fuse2fs ntfs-3g:ntfs-3g e2fsprogs:mke2fs sqlite3:sqlite3
build
make_scratch
cd "$scratch"
(($#)) || set -- peers opens jobs packed remote checksums encrypted stream growth polling readahead hit scale import library
for section in "$@"; do
    declare -F "bench_$section" >/dev/null || die "no such section: $section"
    "bench_$section"
done
