#!/usr/bin/env bats
# The wheels and the tar files, which scripts/dist.sh builds.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/../helpers.bash"

# unpack MACHINE: into a directory of that name.
unpack() {
    mkdir "$1"
    tar -xf "$TARGET"/dist/sixfs-*-"$1"-linux.tar.gz --strip-components 1 -C "$1"
}

# arm COMMAND ARGUMENT...
arm() {
    qemu-aarch64 -L /usr/aarch64-linux-gnu "aarch64/bin/$1" "${@:2}"
}

@test "the commands need only glibc 2.17" {
    for machine in x86_64 aarch64; do
        unpack $machine
        for command in "$machine"/bin/{sixfs,mkfs-sixfs}; do
            newest=$(readelf -V "$command" | grep -o 'GLIBC_[0-9.]*' | sort -V | tail -1)
            same "$(printf '%s\n' "${newest:?}" GLIBC_2.17 | sort -V | tail -1)" GLIBC_2.17
            same "$(readelf -d "$command" | grep NEEDED | grep -vE '\[(lib(c|m|dl|rt|pthread|util)\.so|ld-linux)')" ""
        done
        ls $machine/share/{man/man1/sixfs-run.1,bash-completion/completions/sixfs}
    done
}

build_pack_and_run() {
    PATH=$PWD/venv/bin:/usr/bin:/bin
    as daemon mkfs-sixfs env.img
    as daemon sixfs run env.img env -- python3 -m venv env
    as daemon sixfs pack env.img env.zst
    same "$(as daemon sixfs run env.zst env -- env/bin/python -c 'import pip, sys; print(sys.prefix)')" "$PWD/env"
}

@test "the wheel gives both commands as they are, and a user builds, packs and runs an environment" {
    /usr/bin/python3 -m venv venv
    venv/bin/pip install --quiet --no-index --find-links "$TARGET/dist" sixfs
    unpack x86_64
    for command in sixfs mkfs-sixfs; do cmp venv/bin/$command x86_64/bin/$command; done
    chown daemon .
    isolated build_pack_and_run
}

@test "arm64 and x86-64 read each other's images, and pack the same bytes" {
    unpack aarch64
    unpack x86_64
    PATH=$PWD/x86_64/bin:$PATH
    make_zoo tree
    arm mkfs-sixfs -q --grow -d tree/dir disk.img
    arm sixfs import -q disk.img tree /tree
    arm sixfs rm -r disk.img hard
    arm sixfs resize disk.img 100M
    arm sixfs trim disk.img
    SOURCE_DATE_EPOCH=20000000000 arm sixfs pack -q disk.img arm.zst
    SOURCE_DATE_EPOCH=20000000000 sixfs pack -q disk.img x86.zst
    cmp arm.zst x86.zst
    arm sixfs unpack -q x86.zst unpacked.img
    for image in disk.img arm.zst unpacked.img; do
        arm sixfs fsck -n --data $image
        sixfs mount -o ro,subdir=tree $image mnt
        same_tree tree mnt
        sixfs umount mnt
        same "$(arm sixfs info $image; arm sixfs ls -lR $image)" "$(sixfs info $image; sixfs ls -lR $image)"
        cmp <(arm sixfs export $image) <(sixfs export $image)
    done
    gunzip <"$PROJECT/tests/data/v1-killed.img.gz" >killed.img
    cmp <(arm sixfs export killed.img) <(sixfs export killed.img)
}
