#!/usr/bin/env bats
# Checksums on file data, as users meet them. src/tests/sums.rs has the finer cases.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# The offset in tree/dir/file of the block that `damaged` spoils.
BAD=614400

# sound [OPTION...]: makes disk.bad of a tree with two files.
sound() {
    mkdir -p tree/dir
    { head -c $BAD /dev/urandom && echo MARKER && head -c 400K /dev/urandom; } >tree/dir/file
    echo other >tree/other
    mkfs-sixfs -qF "$@" -d tree disk.bad 64M
}

damaged() {
    sound "$@"
    flip disk.bad "$(grep -abo MARKER disk.bad | tail -1 | cut -d: -f1)"
}

@test "a changed bit gives EIO through read and mmap, is logged and counted, and costs only its block" {
    damaged
    sixfs mount -o log=daemon.log disk.bad mnt
    refuses "Input/output error" cp mnt/dir/file copy
    grep -F "(/dir/file) is damaged at offset $BAD: " daemon.log
    (($(counter checksum_errors) > 0))
    compile "char *map = mmap(0, 1 << 20, PROT_READ, MAP_SHARED, open(\"mnt/dir/file\", O_RDONLY), 0); return map[$BAD]"
    run -135 ./program
    cmp -n $BAD tree/dir/file mnt/dir/file
    cmp -i $((BAD + 4096)) tree/dir/file mnt/dir/file
    same "$(<mnt/other)" other

    refuses "Input/output error" xfs_io -c "pwrite $((BAD + 9)) 1" mnt/dir/file
    dd if=mnt/dir/file of=copy bs=4K conv=noerror,sync status=none
    cmp -i $((BAD + 4096)) -n 390K tree/dir/file copy
    dd if=tree/dir/file of=mnt/dir/file bs=4K skip=150 seek=150 count=1 conv=notrunc status=none
    sixfs umount mnt
    sixfs fsck -n --data disk.bad
    sixfs cat disk.bad dir/file | cmp - tree/dir/file
}

@test "cat, export and pack refuse a damaged file, fsck --data names it, and --no-verify gets it out" {
    damaged
    message="(/dir/file) is damaged at offset $BAD: "
    refuses "$message" sh -c 'sixfs cat disk.bad dir/file >start'
    head -c $BAD tree/dir/file | cmp - start
    refuses "$message" sh -c 'sixfs export disk.bad >/dev/null'
    refuses "$message" sixfs pack disk.bad packed.zst
    [[ ! -e packed.zst ]]

    sixfs fsck -n disk.bad
    for answer in -n -y; do
        run -4 sixfs fsck $answer --data disk.bad
        same "${lines[0]}" "damaged: /dir/file: bytes $BAD-$((BAD + 4095))"
    done
    same "$(sixfs cat --no-verify disk.bad dir/file | cmp -l - tree/dir/file | wc -l)" 1
    sixfs export --no-verify disk.bad | mkfs-sixfs -q -d - copy.img
    sixfs cat copy.img dir/file | cmp -i $((BAD + 1)) - tree/dir/file
}

@test "the files of a lost table give EIO after a repair too, until their damage is accepted" {
    sound
    table=$(sixfs info --json disk.bad | jq '.journal_blocks + 4 + .group_inodes / 15')
    dd if=/dev/zero of=disk.bad bs=4K seek="$table" count=1 conv=notrunc status=none
    refuses "(/other) has lost its checksum" sixfs cat disk.bad other
    run -4 sixfs fsck -p disk.bad
    run -1 sixfs fsck -y disk.bad
    [[ $output == *"lost: part of the content of /other"* ]]
    refuses "(/other) has lost its checksum" sixfs cat disk.bad other
    run -4 sixfs fsck -n --data disk.bad
    [[ $output == *"damaged: /dir/file: bytes 0-"*"damaged: /other: bytes 0-5"* ]]
    sixfs cat --no-verify disk.bad dir/file | cmp - tree/dir/file

    run -1 sixfs fsck -y --accept-damage disk.bad
    [[ $output == *"doubtful: /other "*"doubtful: /dir/file "* ]]
    sixfs fsck -n --data disk.bad
    sixfs cat disk.bad dir/file | cmp - tree/dir/file
}

@test "lost addresses give EIO and not zeros, until the file is replaced or its damage is accepted" {
    sound
    # An indirect block has kind 6 and level 1 in its label. The earlier ones are copies in the log.
    indirect=$(od -Ad -v -w4096 -tx4 disk.bad | awk '$3 == "00010006" {print $1 / 4096}' | tail -1)
    dd if=/dev/zero of=disk.bad bs=4K seek="$indirect" count=1 conv=notrunc status=none
    run -1 sixfs fsck -y disk.bad
    run -4 sixfs fsck -n --data disk.bad
    [[ $output == "damaged: /dir/file: bytes 151552-"* ]]
    cp disk.bad accepted.img

    sixfs mount disk.bad mnt
    cmp -n 151552 mnt/dir/file tree/dir/file
    refuses "Input/output error" cp mnt/dir/file copy
    refuses "tar: mnt/dir/file: " tar -cSf copy.tar mnt/dir/file
    cp tree/dir/file mnt/dir/file
    sixfs umount mnt
    sixfs fsck -n --data disk.bad

    run -1 sixfs fsck -y --accept-damage accepted.img
    truncate -s 151552 tree/dir/file
    truncate -s "$(sixfs cat disk.bad dir/file | wc -c)" tree/dir/file
    sixfs cat accepted.img dir/file | cmp - tree/dir/file
}

@test "a file whose inode was damaged gives EIO, even if it has lost its size" {
    sound
    inodes=$(sixfs info --json disk.bad | jq '.journal_blocks + 4')
    sixfs mount -o ro disk.bad mnt
    # The size and the count of blocks.
    at=$((inodes * 4096 + 16 + ($(stat -c %i mnt/other) - 1) * 272 + 16))
    sixfs umount mnt
    dd if=/dev/zero of=disk.bad bs=1 seek=$at count=12 conv=notrunc status=none
    run -1 sixfs fsck -y disk.bad
    sixfs mount disk.bad mnt
    refuses "Input/output error" cp mnt/other copy
    cp tree/other mnt/other
    cmp tree/other mnt/other
}

@test "--no-checksums leaves them out, and a copy or an unpacked image has checksums" {
    features() { echo "$(od -An -tu4 -j $((4096 + 36)) -N4 "$1" | xargs) $(sixfs info --json "$1" | jq .checksums)"; }
    damaged --no-checksums
    same "$(features disk.bad)" "2 false"
    sixfs fsck -n --data disk.bad
    sixfs export disk.bad | mkfs-sixfs -q --grow -d - copy.img
    same "$(features copy.img)" "1 true"
    sixfs pack -q disk.bad packed.zst
    zstd -qd packed.zst -o unpacked.img
    same "$(features unpacked.img)" "1 true"
    sixfs fsck -n --data unpacked.img
}

@test "the kept image with checksums opens whole, before and after its journal is replayed" {
    gzip -dc "$PROJECT/tests/data/v1-checksums.img.gz" >disk.img
    same "$(sixfs info --json disk.img | jq -c '[.version, .checksums, .clean]')" "[1,true,false]"
    sixfs fsck -n --data disk.img
    matches_listing v1-checksums
}
