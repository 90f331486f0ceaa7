#!/usr/bin/env bats
# What sixfs pack takes in and gives out: updates that ship small, the digest, room, memory and rights.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

UUID=11111111-2222-3333-4444-555555555555

# text DIR MIB: fills a new directory with files that compress well.
text() {
    mkdir "$1"
    for n in $(seq "$2"); do yes "line $n" | head -c 1M >"$1/$n"; done
}

@test "after a small change rsync sends little, from any kind of source" {
    mkdir tree
    for dir in {10..29}; do
        mkdir "tree/$dir"
        head -c 1500K /dev/urandom | split -b $((dir * 700)) - "tree/$dir/"
        random_file "tree/$dir/large" $((dir * 100))K
    done
    sixfs pack -q --level 1 tree old.img
    random_file tree/10/added 300K && echo edited >>tree/20/aa && rm tree/15/ab
    mkfs-sixfs -q -d tree disk.img
    tar -cf - -C tree . | zstd -q -1 >tree.tar.zst
    for source in tree disk.img tree.tar.zst; do
        sixfs pack -qF --level 1 $source new.img
        cp old.img far.img
        sent=$(rsync -I --no-whole-file --stats new.img far.img | sed -n 's/^Literal data: //p' | tr -dc 0-9)
        ((sent < $(stat -c %s new.img) / 20))
    done
}

@test "equal content packs to equal bytes, whoever packs it, and whether zeros are holes or not" {
    export SOURCE_DATE_EPOCH=1000
    mkdir holes zeros
    truncate -s 40M holes/f && echo end >>holes/f
    cp --sparse=never holes/f zeros
    mkfs-sixfs -q -d holes disk.img 64M
    sixfs run disk.img mnt -- dd if=zeros/f of=mnt/f bs=1M status=none
    for source in holes zeros disk.img; do
        sixfs pack -q -U $UUID $source "$source.img"
        cmp holes.img "$source.img"
    done
    tar -cf a.tar holes/f
    cp "$TARGET/release/sixfs" . && chmod 777 .
    as daemon ./sixfs pack -q -U $UUID a.tar one.img
    as bin ./sixfs pack -q -U $UUID a.tar two.img
    cmp one.img two.img
}

@test "pack prints the digest that info shows, and fsck --data checks it" {
    text tree 2
    said=$(sixfs pack tree p.bad)
    same "${said##* }" "$(sixfs info --json p.bad | jq -r .digest)"
    [[ $said =~ [0-9a-f]{64}$ ]]
    # The first hash follows the header of the frame of hashes.
    flip p.bad $(($(LC_ALL=C grep -aboP '\x51\x2a\x4d\x18' p.bad | tail -1 | cut -d: -f1) + 8))
    run -4 sixfs fsck -n --data p.bad
    [[ $output == *digest* ]]
    mkfs-sixfs -q disk.img
    same "$(sixfs info --json disk.img | jq .digest)" null
}

@test "packing needs no room for an uncompressed copy, even of a pipe" {
    text tree 100
    small_host 3M
    export TMPDIR=host
    prlimit --fsize=2000000 sixfs pack -q tree host/p
    refuses "too large" prlimit --fsize=100000 sixfs pack -F tree host/p
    sixfs cat host/p 100 | cmp - tree/100
    tar -c -C tree . | sixfs pack -F - host/p 2>notice
    grep "about as large as zstd -3" notice
    sixfs cat host/p 100 | cmp - tree/100
}

@test "pack works in 200 MB, and in less it and a reader work or fail with a message" {
    text tree 30
    mkfs-sixfs -q -d tree disk.img
    tar -cf a.tar -C tree .
    for megabytes in 20 30 40 50 60 80 100 120 200 300 500; do
        for command in "pack -qF disk.img p.img" "pack -qF - p.img" "cat p.img 1"; do
            # shellcheck disable=SC2086 # a list
            prlimit --as=${megabytes}000000 --core=0 sixfs $command < <(cat a.tar) >/dev/null || same "$? $((megabytes < 200))" "1 1"
        done
    done
}

@test "the output is open to no more people than its source, or than the file that it replaces" {
    rights() { echo "$(stat -c %g "$1") $(getfacl -cn "$1" | xargs)"; }
    mkfs-sixfs -q disk.img 1M
    mkdir project && setfacl -d -m u:77:r project
    chmod 600 disk.img
    sixfs pack -q disk.img project/p
    same "$(rights project/p)" "0 user::rw- group::--- other::---"
    chgrp 50 disk.img && chmod 640 disk.img
    sixfs pack -q disk.img p.img
    same "$(rights p.img)" "50 user::rw- group::r-- other::---"
    chgrp 51 p.img && chmod 644 p.img
    sixfs pack -qF disk.img p.img
    same "$(rights p.img)" "51 user::rw- group::--- other::---"
    chmod 644 disk.img && setfacl -m u:7:r p.img
    sixfs pack -qF disk.img p.img
    same "$(rights p.img)" "51 user::rw- user:7:r-- group::--- mask::r-- other::---"
    setfacl -m u:7:- disk.img
    sixfs pack -q disk.img barred.img
    same "$(rights barred.img)" "50 user::rw- user:7:--- group::--- mask::r-- other::---"
    setfacl -m u:7:rw disk.img
    sixfs pack -q disk.img open.img
    same "$(stat -c %a open.img)" 644

    setfacl -b disk.img && chmod 600 disk.img
    touch project/empty && chown 5 project/empty
    sixfs pack -q disk.img project/empty
    same "$(stat -c %u project/empty) $(rights project/empty)" "0 0 user::rw- group::--- other::---"
    (umask 077 && tar -cf private.tar mnt)
    sixfs pack -q - piped.img <private.tar
    same "$(stat -c %a piped.img)" 600
}

@test "a directory that is only implied belongs to the owner of all its entries, or to root" {
    mkdir -p home/{a,b} && touch home/{a,b}/file && chown 1:1 home/a/file && chown 2:2 home/b/file
    tar -cz home/{a,b}/file | TMPDIR=/nonexistent sixfs pack -q - p.img
    same "$(sixfs run p.img mnt -- stat -c %u mnt{,/home{,/a,/b}} | xargs)" "0 0 1 2"
}

@test "a pattern matches characters, and never the top itself" {
    mkdir -m 700 tree && touch tree/{xé,xyz,.sixfs-pack-abc} && tar -cf a.tar -C tree .
    sixfs pack -q --exclude 'x?' tree p.img
    same "$(sixfs ls p.img)" xyz
    sixfs pack -qF --exclude '*/*' a.tar p.img
    sixfs ls -la p.img | grep '^drwx------ .* \.$'
}

@test "two stars exclude at the top too, and a pattern that matches nothing is named" {
    mkdir -p tree/{,sub/}secrets
    tar -cf a.tar -C tree secrets sub
    for source in tree a.tar; do
        sixfs pack -qF --exclude '**/secrets' --exclude tree/sub $source p.img 2>said
        same "$(sixfs export p.img | tar -t | xargs)" "./ ./sub/"
        same "$(grep -o -e '--exclude .* matches nothing' said)" "--exclude tree/sub matches nothing"
    done
}

@test "foreign attributes are summed up and are no failure, but one that does not fit is" {
    mkdir tree && touch tree/{1..100}
    tar --format=pax --pax-option=SCHILY.xattr.lustre.lov:=x -cf a.tar -C tree .
    sixfs pack -q a.tar p.img 2>said
    same "$(wc -l <said) $(tail -1 said)" "11 warning: attributes that Linux does not store: 91 more"
    tar --format=pax --pax-option="SCHILY.xattr.user.large:=$(printf %05000d 0)" -cf a.tar -C tree 1
    refuses "attributes left out: 1" sixfs pack -F a.tar p.img
}

@test "lowering times warns of bytecode that it makes stale" {
    mkdir tree && echo 'x = 1' >tree/module.py
    python3 -m compileall -q --invalidation-mode timestamp tree
    same "$(sixfs pack -q tree p.img 2>&1)" ""
    SOURCE_DATE_EPOCH=1000 sixfs pack -qF tree p.img 2>&1 | grep "bytecode stale"
    python3 -m compileall -qf --invalidation-mode checked-hash tree
    same "$(SOURCE_DATE_EPOCH=1000 sixfs pack -qF tree p.img 2>&1)" ""
}

@test "--dereference takes what links lead to, and fails on those that lead nowhere or in a circle" {
    mkdir -p tree outside/dir
    echo far >outside/dir/f
    ln -s ../outside/dir tree/dir && ln -s dir/f tree/link
    sixfs pack -q --dereference tree p.img
    same "$(sixfs ls -lR p.img | grep -c '^-[^ ]* *2 ') $(sixfs cat p.img link)" "2 far"
    ln -s nowhere tree/dangling && ln -s ../../tree outside/dir/back
    refuses "files left out: 2" sixfs pack -F --dereference tree p.img
    refuses "only on a directory" sixfs pack --dereference p.img again.img
}

@test "an archive that is compressed in frames of 256 KiB is no packed image" {
    text tree 1
    tar -cf - -C tree . | split -b 256K - part
    zstd -qc part* >a.tar.zst
    sixfs pack -q a.tar.zst p.img
    sixfs cat p.img 1 | cmp - tree/1
}

@test "a scratch mount on a packed image checks its changes, and reports mapped pages that it lost" {
    mkdir tree && random_file tree/f 4M
    sixfs pack -q tree disk.img
    mkdir changes
    foreground scratch=changes,cache=256K,direct_io
    yes MARKER | head -c 2M >mnt/new
    head -c 40M /dev/zero >mnt/more
    sync mnt/more
    changes=$(find "/proc/$daemon/fd" -lname "$work/changes/*")
    flip "$changes" "$(grep -abo MARKER "$changes" | tail -1000 | head -1 | cut -d: -f1)"
    refuses "Input/output error" cp mnt/new copy
    sixfs umount mnt

    small_host 2M
    compile 'memset(mmap(0, 4 << 20, PROT_WRITE, MAP_SHARED, open("mnt/f", O_RDWR), 0), 1, 4 << 20)'
    refuses "pages of a mapped file were lost" sixfs run -o scratch=host disk.img mnt -- ./program
}

@test "mkfs and pack work where a directory cannot be synced" {
    mkdir tree
    for command in "mkfs-sixfs -q disk.img 16M" "sixfs pack -q tree p.img"; do
        # shellcheck disable=SC2086 # a list
        strace -fo /dev/null -e trace=fsync -P "$work" -e inject=fsync:error=EINVAL $command
    done
}
