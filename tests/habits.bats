#!/usr/bin/env bats
# What people type out of habits from other tools, and the advice that they get.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

field() {
    sixfs info --json "$1" | jq -r ".$2"
}

@test "a size after --grow is not taken for the first size, or for a name" {
    refuses --grow=20G mkfs-sixfs disk.img --grow 20G
    refuses --grow=20G mkfs-sixfs --grow 20G
    refuses --grow=20G sixfs mkfs --grow 20G disk.img
    refuses "that is a size" sixfs mkfs 20G
    same "$(ls)" mnt
    sixfs mkfs -q --grow=1G disk.img
    refuses --grow=20G sixfs resize disk.img --grow 20G
    same "$(field disk.img grow_limit)" $((1 << 30))
    mkfs-sixfs -q --grow other.img 64M
    mkfs-sixfs -q ./20G
}

@test "arguments in the order of tar or cp get no advice that would destroy the source" {
    mkdir tree && echo old >tree/file && tar -cf tree.tar tree
    mkfs-sixfs -q -d tree disk.img
    sixfs pack -q disk.img packed
    for source in disk.img tree.tar tree/file tree; do
        refuses "the source comes first" sixfs pack packed $source
        [[ $said != *-F* ]]
        [[ $source == disk.img ]] || refuses "the image comes first" sixfs import $source disk.img
    done
    refuses "is a sixfs image" sixfs pack packed disk.img
    refuses "a tar archive); the image to make comes last, and -F would erase" mkfs-sixfs -d disk.img tree.tar
    refuses "not a packed image" sixfs unpack -F disk.img packed
    same "$(sixfs cat packed file)" old
}

@test "an image is a source for mkfs, import and unpack" {
    make_zoo tree
    sixfs pack -q -L zoo tree packed
    sixfs unpack -q packed unpacked.img
    sixfs mkfs -q -d unpacked.img copy.img
    mkfs-sixfs -q disk.img
    sixfs import -q disk.img packed /below
    for place in unpacked.img:/ copy.img:/ disk.img:below; do
        sixfs mount -o "ro,subdir=${place#*:}" "${place%:*}" mnt
        same_tree tree mnt
        sixfs umount mnt
    done
    same "$(field unpacked.img label) $(field copy.img label) $(field unpacked.img uuid)" "zoo zoo $(field packed uuid)"
    [[ $(field copy.img uuid) != "$(field packed uuid)" ]]
    sixfs run unpacked.img mnt -- fallocate -l 200M mnt/grown
    refuses "not blank" sixfs unpack packed unpacked.img
    refuses "the source too" sixfs import disk.img disk.img
    refuses "not a layer" sixfs import --layer disk.img packed
    sixfs import -q --file disk.img packed /
    sixfs cat disk.img packed | cmp - packed
}

@test "a copy of a private image is private" {
    mkdir tree && sixfs pack -q tree packed && chmod 640 packed
    mkfs-sixfs -q old.img
    sixfs unpack -q packed new.img
    sixfs unpack -qF packed old.img
    mkfs-sixfs -q -d packed made.img
    same "$(stat -c %a new.img old.img made.img | xargs)" "640 640 640"
    install -o 1 -m 644 /dev/null empty.img && truncate -s 40M empty.img
    sixfs unpack -q packed empty.img
    (umask 077 && tar -cf private.tar tree)
    mkfs-sixfs -q -d private.tar from-tar.img
    same "$(stat -c '%u %a' empty.img from-tar.img | xargs)" "0 640 0 600"
}

@test "unpack -F keeps the old limit, and leaves the target alone if its host lacks the room" {
    mkdir tree && random_file tree/file 12M && sixfs pack -q --level 1 tree packed
    mkfs-sixfs -q --grow=100M disk.img
    sixfs unpack -qF packed disk.img
    same "$(field disk.img grow_limit)" $((100 << 20))
    small_host 10M
    mkfs-sixfs -q host/kept
    refuses "its host has room for" sixfs unpack -F packed host/kept
    mkdir small && seq 4000 | split -l 1 -a 3 - small/
    refuses "its host has room for" mkfs-sixfs -F -d small host/kept
    sixfs fsck -n host/kept
    flip packed $((6 << 20))
    refuses "in the source" sixfs unpack packed new.img
}

@test "info, stats and umount take the mount point or the image" {
    mkfs-sixfs -q --grow=1G -L mine disk.img
    sixfs mount disk.img mnt
    before=$(field mnt free_inodes)
    touch mnt/new
    same "$(field mnt label) $(field disk.img grow_limit) $(field disk.img free_inodes)" "mine $((1 << 30)) $((before - 1))"
    sixfs stats disk.img
    mv disk.img renamed.img && mkfs-sixfs -q disk.img
    refuses "an earlier file of this name" sixfs umount disk.img
    sixfs umount renamed.img
    refuses "not a sixfs mount" sixfs umount disk.img

    sixfs pack -q disk.img packed
    mkdir second
    sixfs mount packed mnt
    same "$(sixfs info mnt)" "$(sixfs info packed)"
    sixfs mount packed second
    refuses "second" sixfs umount packed
    same "$(count_mounts)" 2
}

@test "rw on a packed image gets a warning, and the default none" {
    mkdir tree && sixfs pack -q tree packed
    [[ $(sixfs run -o rw packed mnt -- true 2>&1) == *"mounted read-only"* ]]
    same "$(sixfs run packed mnt -- true 2>&1)" ""
}

@test "ls takes -a and -h" {
    mkdir -p tree/dir && truncate -s 3M tree/dir/.large && chmod 700 tree
    mkfs-sixfs -q -d tree disk.img
    same "$(sixfs ls -a disk.img dir | xargs)" ". .. .large"
    sixfs ls -lah disk.img dir >listing
    grep '^drwx------ .* \.\.$' listing
    grep ' 3.00 MiB .* \.large$' listing
    sixfs ls --help | grep Examples
}

@test "replay names --column for a table" {
    printf 'op,block\nRead,5\n' >table.csv
    refuses "give --column" sixfs replay --buffers 3 table.csv
}

@test "trace filters by case, kind and block, and the manual's recipe shows cases 3 and 4" {
    fresh 256M direct_io,cache=256K
    spawn sixfs trace --json --case 3,4 mnt >cases
    spawn sixfs trace --json --kind inodes,directory mnt >kinds
    spawn sixfs trace --json --block 1,600-100000 --kind superblock,bitmaps mnt >blocks
    for file in cases kinds blocks; do eventually test -s $file; done
    shows() { [[ $(jq -r "select(.event | test(\"start|dropped\") | not) | $2" "$1" | sort -u | xargs) == "$3" ]]; }
    copy_shows_both() { cp -r /usr/include/linux "$(mktemp -d -p mnt)" && shows cases .case "3 4"; }
    eventually copy_shows_both
    sixfs umount mnt
    wait "${background[@]}"
    shows kinds .kind "directory inodes"
    shows blocks '.block == 1 or .block + (.count // 1) > 600' true
    refuses "possible values" sixfs trace --kind inode mnt
    refuses "ends before it starts" sixfs trace --block 9-3 mnt
}
