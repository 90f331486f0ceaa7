#!/usr/bin/env bats
# Images from trees, archives and V6 disks, and reading them without FUSE.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# holds TREE: disk.img has the same content, and its sparse file is still sparse.
holds() {
    sixfs fsck -n disk.img
    sixfs mount -o ro disk.img mnt
    same_tree "$1" mnt
    (($(stat -c %b mnt/sparse) < 200))
    sixfs umount mnt
}

@test "-d keeps everything from a directory, and export followed by -d loses nothing" {
    make_zoo zoo
    socat -u UNIX-RECV:zoo/socket,unlink-close=0 /dev/null 3>&- &
    eventually test -S zoo/socket
    kill $!
    mkfs-sixfs -q -d zoo first.img
    cp first.img disk.img
    holds zoo
    rm disk.img
    sixfs export first.img | mkfs-sixfs -q -d - disk.img
    holds zoo
}

@test "-d reads pax archives with each form of sparse file, plain or gzipped" {
    make_zoo zoo
    for version in 0.0 0.1 1.0; do
        tar -c --format=pax --sparse-version=$version --xattrs --xattrs-include='user.*' --xattrs-include='trusted.*' \
            --acls -f zoo.tar -C zoo .
        mkfs-sixfs -qF -d zoo.tar disk.img 8M
        holds zoo
    done
    gzip <zoo.tar | mkfs-sixfs -qF -d - disk.img
    holds zoo
}

@test "-d reads a GNU archive as tar does, with replaced members and missing parents" {
    make_zoo zoo
    mkdir plain
    tar -c --format=gnu --sparse -f zoo.tar -C zoo .
    echo newer >zoo/empty
    tar -r --format=gnu -f zoo.tar -C zoo ./empty
    tar -xp -f zoo.tar -C plain --warning=no-timestamp
    mkfs-sixfs -q -d zoo.tar disk.img
    holds plain
    tar -c -C zoo dir/hard | mkfs-sixfs -q -d - part.img
    sixfs cat part.img /dir/hard | cmp - zoo/numbers
}

@test "GNU tar extracts an export" {
    make_zoo zoo
    mkdir out
    mkfs-sixfs -q -d zoo disk.img
    sixfs export disk.img | tar -x --xattrs --xattrs-include='*' --acls --warning=no-timestamp -C out
    same_tree zoo out
    same "$(sixfs export disk.img "/empty dir" | tar -t) $(sixfs export disk.img dir/hard | tar -t)" "./ hard"
}

@test "equal content gives byte-identical images, whatever its order, form or holes" {
    make_zoo zoo
    mkdir other
    mount -t tmpfs -o mode=755 none other
    rm zoo/empty
    setfacl -k zoo/dir
    setfattr -x 'user.a=b%' zoo/numbers
    (cd zoo && find . -print0 | sort -rz | tar -c --format=pax --xattrs --xattrs-include='*' --null --no-recursion -T -) >reversed.tar
    cp -a --sparse=never zoo/. other
    for source in zoo other reversed.tar; do
        SOURCE_DATE_EPOCH=1700000000 mkfs-sixfs -q -U 01234567-89ab-cdef-0123-456789abcdef -d $source $source.img
        cmp zoo.img $source.img
    done
}

@test "content that does not fit says what it needs, and leaves no image" {
    mkdir tree
    random_file tree/big 9M
    touch tree/{1..900}
    refuses "it needs 902 inodes" mkfs-sixfs -N 100 -d tree disk.img 64M
    refuses "does not fit" mkfs-sixfs -d tree disk.img 4M
    [[ ! -e disk.img && $said =~ needs\ ([0-9]+M) ]]
    mkfs-sixfs -q -d tree disk.img "${BASH_REMATCH[1]}"
    mkdir host
    mount -t tmpfs -o size=2M none host
    refuses "No space left" mkfs-sixfs -d tree host/new.img
    [[ ! -e host/new.img ]]
}

@test "a bad source is named, and leaves no image" {
    seq 50000 >file
    tar -cf whole.tar file
    head -c 100000 whole.tar >cut.tar
    gzip <whole.tar | head -c 5000 >cut.tar.gz
    tar -cPf up.tar --transform 's,^,../,' file
    refuses "truncated" mkfs-sixfs -d cut.tar disk.img
    refuses "cannot decompress" mkfs-sixfs -d cut.tar.gz disk.img
    refuses "leaves the archive" mkfs-sixfs -d up.tar disk.img
    refuses "not a directory, a tar archive" mkfs-sixfs -d file disk.img
    refuses "not a directory, a tar archive" mkfs-sixfs -d - disk.img </dev/null
    refuses "No such file" mkfs-sixfs -d missing disk.img
    [[ ! -e disk.img ]]
}

@test "ls and cat escape names, follow symlinks, and end quietly on a closed pipe" {
    make_zoo zoo
    ln -s loop zoo/loop
    mkfs-sixfs -q -d zoo disk.img
    sixfs ls disk.img | grep -Fx 'caf\xe9 \n,"'
    sixfs ls -l disk.img | grep -E '^-rwsr-s--x +2 +1234 +5000000 +348894 2001-02-03 04:05 numbers$'
    sixfs ls -l disk.img short-link | grep ' short-link -> numbers$'
    sixfs ls -R disk.img | grep -E '^/dir/n+/deep:$'
    same "$(sixfs cat disk.img dir/../long-link)" deep
    refuses "Too many symbolic links" sixfs cat disk.img loop
    refuses "Is a directory" sixfs cat disk.img dir
    refuses "nothing: No such file" sixfs ls disk.img nothing
    same "$({ sixfs cat disk.img sparse | true; sixfs export disk.img | true; } 2>&1)" ""
    refuses "No space left" sh -c "sixfs cat disk.img numbers >/dev/full"
}

@test "the 1975 root disk matches its manifest, mounted or imported, and is never written" {
    need_data
    cp "$data/v6/v6root" v6.bad
    mkfs-sixfs -q -d v6.bad disk.img
    for image in v6.bad disk.img; do
        sixfs mount $image mnt
        while read -r sum size mode uid gid mtime path; do
            same "$(sha256sum <"mnt/$path") $(stat -c '%s %a %u %g %Y' "mnt/$path")" "$sum  - $size $mode $uid $gid $mtime"
        done <"$data/v6/v6root.manifest"
        same "$(find mnt -type f | wc -l)" 289
        [[ $image == disk.img ]] || refuses "Read-only" touch mnt/new
        sixfs umount mnt
    done
    cmp v6.bad "$data/v6/v6root"
}

# poke OFFSET WORD...: writes 16-bit words into v6.bad.
poke() {
    for word in "${@:2}"; do
        printf '%b' "$(printf '\\x%02x\\x%02x' $((word & 255)) $((word >> 8)))"
    done | dd of=v6.bad bs=1 seek=$(($1)) conv=notrunc status=none
}

# A V6 disk whose root has "a" and "b", two links to one file that is all holes but for a block
# behind its first indirect address and one behind its doubly indirect one.
make_v6() {
    rm -f v6.bad
    truncate -s $((20 * 512)) v6.bad
    poke 512 1 20
    poke 1024 0140755 9 0 64 3
    poke 3*512 1 0x2e
    poke 3*512+16 1 0x2e2e
    poke 3*512+32 2 0x61
    poke 3*512+48 2 0x62
    poke 1024+32 0110644 1 $((14 << 8)) 514 4 0 0 0 0 0 0 6
    poke 4*512+2 5
    poke 5*512 0x6968
    poke 6*512 7
    poke 7*512+2 8
    poke 8*512 0x6f79
}

@test "a made V6 disk with holes, hard links, double indirection and wrong link counts" {
    make_v6
    sixfs mount v6.bad mnt
    same "$(stat -c '%h %s' mnt/a) $(stat -c %h mnt)" "2 918018 2"
    same "$(grep -abo '[a-z][a-z]' mnt/b | xargs)" "512:hi 918016:yo"
    (($(stat -c %b mnt/a) < 32))
}

@test "every command calls a V6 disk one, compressed or not, and info describes that disk" {
    make_v6
    xz <v6.bad >packed.bad
    for disk in v6.bad packed.bad; do
        same "$(sixfs info --json $disk | jq -c '[.format, .block_size, .blocks, .inodes]')" '["V6 disk",512,20,16]'
        same "$(sixfs ls $disk | xargs)" "a b"
        refuses "V6 disk" sixfs fsck $disk
        refuses "V6 disk" sixfs trim $disk
        refuses "V6 disk" sixfs resize $disk 9M
        refuses "V6 disk" sixfs rm $disk a
        refuses "V6 disk" sixfs import $disk /etc/passwd
        refuses "V6 disk" mkfs-sixfs $disk 9M
    done
}

@test "a damaged or looping V6 disk gets a clear error" {
    while IFS='|' read -r message offset word; do
        make_v6
        poke "$offset" "$word"
        refuses "$message" sixfs mount v6.bad mnt
        refuses "$message" mkfs-sixfs -d v6.bad disk.img
    done <<'EOF'
makes a loop|3*512+48|1
claimed twice|6*512|6
outside the data area|4*512+2|999
outside the i-list|3*512+48|500
is free|3*512+48|3
appears twice|3*512+50|0x61
truncated V6 disk|514|400
EOF
}
