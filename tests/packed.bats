#!/usr/bin/env bats
# sixfs pack, and reading what it writes.
# shellcheck disable=SC2016 # scripts for other shells
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# Packs a large file that does not compress, and a small one, into p.bad.
pack_noise() {
    mkdir tree
    random_file tree/big 4M
    ln tree/big tree/link
    echo small >tree/small
    sixfs pack -q tree p.bad
}

# put32 FILE OFFSET NUMBER: writes a little-endian number. A negative offset counts from the end.
put32() {
    local at=$(($2 < 0 ? $(stat -c %s "$1") + $2 : $2)) shift
    for shift in 0 8 16 24; do
        printf '%b' "\\x$(printf %x $(($3 >> shift & 255)))"
    done | dd of="$1" bs=1 seek=$at conv=notrunc status=none
}

@test "a packed image keeps all that export keeps, every reader takes it, and zstd unpacks it" {
    make_zoo tree
    mkfs-sixfs -q -L label -d tree disk.img 64M
    sixfs run disk.img mnt -- sh -ec 'fallocate -l 1M mnt/zeros; cp -a mnt/dir mnt/twin'
    sixfs pack disk.img p.img
    sixfs export disk.img >plain.tar
    sixfs export p.img | cmp - plain.tar
    same "$(sixfs info --json p.img | jq -c '[.label, .uuid, .clean, .packed_size]')" \
        "$(sixfs info --json disk.img | jq -c "[.label, .uuid, true, $(stat -c %s p.img)]")"
    same "$(sixfs ls -lR p.img | grep -v ^d)" "$(sixfs ls -lR disk.img | grep -v ^d)"
    sixfs cat p.img numbers | cmp - tree/numbers
    sixfs fsck -n --data p.img
    sixfs fsck -p p.img

    sixfs pack -q --level 1 p.img again.img
    sixfs export again.img | cmp - plain.tar
    zstd -qd p.img -o unpacked.img
    sixfs export unpacked.img | cmp - plain.tar
    sixfs run unpacked.img mnt -- dd if=/dev/zero of=mnt/new bs=1M count=40 status=none
}

@test "a directory or an archive is packed directly, and mounts read-only on any cache" {
    make_zoo tree
    sixfs pack -q tree p.img
    for options in rw cache=256K readahead=0,direct_io; do
        sixfs mount -o $options p.img mnt
        same_tree tree mnt
        refuses "Read-only" touch mnt/new
        sixfs umount mnt
    done
    sixfs cat "$(losetup -f --show p.img)" numbers | cmp - tree/numbers
    tar -cz -C tree numbers dir | sixfs pack -q --exclude hard --owner 7:8 -L name - tar.img
    same "$(sixfs ls tar.img dir | grep -c hard) $(sixfs info --json tar.img | jq -r .label)" "0 name"
    sixfs pack -q --exclude /dir --owner 9:9 tar.img less.img
    [[ $(sixfs ls -l less.img) == -*"  9     9 "*numbers ]]
}

@test "the packed image of the first release that wrote them still opens" {
    zcat "$PROJECT/tests/data/v1.img.gz" >v1.img
    sixfs export v1.img >plain.tar
    sixfs export "$PROJECT/tests/data/v1.zst" | cmp - plain.tar
    same "$(sixfs info --json "$PROJECT/tests/data/v1.zst" | jq .digest)" null
}

@test "the kept packed image with a digest opens whole" {
    cp "$PROJECT/tests/data/v1-digest.zst" disk.img
    same "$(sixfs info --json disk.img | jq -r .digest)" 8940e6c518443e81bde964b24d8ba11bfcb31a26d53334fe714641f7c9105400
    sixfs fsck -n --data disk.img
    sixfs mount disk.img mnt
    describe mnt | diff -a - "$PROJECT/tests/data/v1-digest.listing"
}

@test "a crashed source is packed as recovered and unchanged, without its deleted data" {
    mkfs-sixfs -q disk.img 200G
    foreground
    yes SECRET | head -c 1M >mnt/big
    echo SECRET >mnt/SECRET
    echo kept >mnt/kept
    exec 4<mnt/big
    sync mnt/kept
    refuses "in use" sixfs pack disk.img p.img
    rm mnt/big mnt/SECRET
    sync mnt/kept
    crash
    exec 4<&-
    before=$(stat -c %y disk.img)
    sixfs pack disk.img p.img
    same "$(stat -c %y disk.img) $(sixfs ls p.img) $(sixfs cat p.img kept)" "$before kept kept"
    same "$(zstd -dc p.img | grep -ac SECRET)" 0
    (($(stat -c %s p.img) < 20000))
}

@test "equal content packs to equal bytes on any number of cores, and equal files take room once" {
    mkdir -p tree/{a,b}
    for n in {1..40}; do random_file "tree/a/$n" $((20000 + n)); done
    cp tree/a/* tree/b
    export SOURCE_DATE_EPOCH=1000 uuid=11111111-2222-3333-4444-555555555555
    sixfs pack -q -U $uuid tree one.img
    tar -c -C tree . | taskset -c 0 sixfs pack -q -U $uuid - two.img
    cmp one.img two.img
    (($(stat -c %s one.img) < 1000000))
    sixfs run one.img mnt -- diff -r tree mnt
}

@test "packing over an image leaves its readers the old one, and keeps its rights" {
    pack_noise
    chown 12:34 p.bad && chmod 640 p.bad && ln -s p.bad alias
    sixfs mount p.bad mnt
    mkdir new && echo new >new/file
    refuses "use -F" sixfs pack new alias
    sixfs pack -F new alias
    diff -r tree mnt
    same "$(sixfs ls p.bad) $(stat -c '%u:%g %a' p.bad)" "file 12:34 640"
}

@test "pack refuses to replace its source, a writer's image, or what is no file" {
    fresh 16M
    mkdir tree
    refuses "mounted on" sixfs pack -F tree disk.img
    sixfs umount mnt
    refuses "source too" sixfs pack -F disk.img disk.img
    refuses "not a regular file" sixfs pack -F tree /dev/null
    refuses "standard input" sixfs pack - p.img <disk.img
    refuses "not a directory, a tar archive, a V6 disk or an image" sixfs pack /etc/passwd p.img
    refuses "must name a file" sixfs pack tree new/
    [[ ! -e p.img ]]
}

@test "a pack that fails or is killed leaves the old file, and nothing else" {
    pack_noise
    small_host 2M
    echo old >host/p
    refuses "host/p: No space left" sixfs pack -F tree host/p
    same "$(wc -l <<<"$said")" 1
    run ! strace -fo /dev/null -e inject=fsync:signal=KILL sixfs pack -F /usr/include/asm-generic host/p
    same "$(ls -A host) $(<host/p)" "p old"
}

@test "commands that would change a packed image say how to unpack it" {
    pack_noise
    cp p.bad before
    for command in "import p.bad tree" "rm p.bad small" "resize p.bad 1G" "trim p.bad" "fsck -y p.bad"; do
        # shellcheck disable=SC2086 # a list
        refuses "zstd -d" sixfs $command
    done
    cmp p.bad before
}

@test "a damaged frame gives EIO for its own bytes alone, and fsck --data names them" {
    pack_noise
    flip p.bad $((2 << 20))
    sixfs fsck -n p.bad
    run -4 sixfs fsck -n --data p.bad
    [[ $output =~ "damaged: /big: bytes "([0-9]+)-([0-9]+)$'\n'"damaged: /link: " ]]
    first=${BASH_REMATCH[1]} end=$((BASH_REMATCH[2] + 1))
    same $((end - first)) 262144
    sixfs mount p.bad mnt
    refuses "Input/output error" cp mnt/big copy
    cmp -n "$first" mnt/big tree/big
    cmp -i $end mnt/big tree/big
    same "$(<mnt/small)" small
    sixfs umount mnt
    # New data is readable even where it lies beside what is damaged.
    sixfs mount -o scratch,cache=1M,direct_io p.bad mnt
    dd if=tree/big of=mnt/big bs=4k skip=$((first / 4096)) seek=$((first / 4096)) count=8 conv=notrunc,fsync status=none
    cmp -n $((first + 32768)) mnt/big tree/big
    cmp -i $end mnt/big tree/big
    cmp -n $((first + 32768)) mnt/big tree/big
    refuses "is damaged" sixfs pack p.bad new.img
    refuses "is damaged" sh -c 'sixfs cat p.bad big >/dev/null'
}

@test "fsck --data names all that a mount cannot read, whichever frame is damaged" {
    mkdir -p tree/dir && seq 3000 | split -l 30 - tree/dir/
    head -c 4500K /dev/zero | tr '\0' x >tree/big
    sixfs pack -q tree p.img
    # The last two entries are those of the hashes and of the padding.
    frames=$(($(tail -c 9 p.img | od -An -tu4 -N4) - 2))
    # Most frames hold the log's zeros, or inodes that are not in use.
    mapfile -t sizes < <(tail -c $((frames * 12 + 33)) p.img | od -An -v -tu4 -w12 | awk '{print $1}')
    at=0 tried=0
    for size in "${sizes[@]:0:frames}"; do
        at=$((at + size))
        ((size > 100)) || continue
        cp p.img p.bad && flip p.bad $((at - 1))
        run -4 sixfs fsck -n --data p.bad
        [[ $output != *would* ]]
        report=$output tried=$((tried + 1))
        if [[ $report =~ "damaged: /: "("its inode"|"no file") ]]; then
            refuses "is damaged" sixfs mount p.bad mnt
            continue
        fi
        sixfs mount -o direct_io p.bad mnt
        for file in big dir/aa dir/dv; do
            if cmp -s mnt/$file tree/$file; then
                [[ $report != *"damaged: /$file:"* ]]
            else
                [[ $report =~ "damaged: /"($file|dir|)": " ]]
            fi
        done
        if [[ $report =~ "/big: bytes "[0-9]+-([0-9]+) ]]; then
            cmp -i $((BASH_REMATCH[1] + 1)) mnt/big tree/big
        fi
        sixfs umount mnt
    done
    ((tried >= 5))
}

@test "fsck --data goes on past a damaged block of a directory" {
    mkdir tree && touch tree/file-with-a-long-name-{1000..1300}
    random_file tree/last-file-with-the-longest-name 1M
    mkfs-sixfs -q -d tree disk.bad
    flip disk.bad "$(grep -abo name-1150 disk.bad | tail -1 | cut -d: -f1)"
    # An indirect block is of kind 6, and this file has the only one. The log may hold copies of it.
    at=$(od -Ad -v -tu2 -w4096 disk.bad | awk '$4 == 6 {at = $1 + 0} END {print at}')
    flip disk.bad $((at + 100))
    run -4 sixfs fsck -n --data disk.bad
    [[ $output == *"damaged: /: its list of files"*"damaged: /last-file-with-the-longest-name: bytes 151552-1048575"* ]]
}

@test "an unfinished copy, an absurd table and a plain zstd file are refused with the reason" {
    pack_noise
    size=$(stat -c %s p.bad)
    head -c $((size - 1)) p.bad >cut.bad
    refuses "unfinished" sixfs ls cut.bad
    truncate -s $((size / 2)) cut.bad && truncate -s "$size" cut.bad
    refuses "unfinished" sixfs mount cut.bad mnt
    for fault in "-9 4000000000 claims 4000000000 frames" "-9 4000000 too short" "-29 4000000000 at most 1 MiB" "-33 4000000000 claims to pack"; do
        read -r at number complaint <<<"$fault"
        cp p.bad absurd.bad && put32 absurd.bad "$at" "$number"
        refuses "$complaint" sixfs ls absurd.bad
    done
    zstd -dc p.bad | zstd -q >whole.bad
    refuses "decompress it, and then use sixfs pack" sixfs ls whole.bad
}
