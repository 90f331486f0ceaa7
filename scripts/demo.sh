#!/usr/bin/env bash
# Makes an image, copies a real tree into it, remounts it, and verifies the copy.
# Usage: scripts/demo.sh [TREE]
tree=$(realpath -m "${1:-/usr/include}")
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

step() {
    printf '\n$ %s\n' "$*"
    "$@"
}

build
make_scratch
cd "$scratch"
kib=$(du -sk "$tree" | cut -f1)
step mkfs-sixfs disk.img "$((kib / 256 + 1024))M"
step sixfs mount disk.img mnt
step cp -a "$tree" mnt/copy
step sixfs umount mnt
step sixfs mount disk.img mnt
step diff -r --no-dereference "$tree" mnt/copy
step sixfs stats mnt
step sixfs umount mnt
step sixfs fsck -n disk.img
printf '\nThe copy of %s is identical. The commands are in %s.\n' "$tree" "$target/release"
