#!/usr/bin/env bats
# Archives and directories as people bring them. The right result is what the tool that wrote an
# archive extracts from it.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

bsdtar() {
    LC_ALL=C.UTF-8 command bsdtar "$@"
}

# Sets $name to random characters, some of them awkward, and at times to very many.
random_name() {
    local letters=(a b c d e f g h ' ' é 日 "=" % $'\n' $'\xff' "\\" .) n=$((RANDOM % 6 ? 1 + RANDOM % 8 : 30 + RANDOM % 40))
    name=n
    while ((n--)); do
        name+=${letters[RANDOM % ${#letters[@]}]}
    done
}

# random_tree DIR SEED
random_tree() (
    RANDOM=$2
    local dirs=(.) files=() all=() rights=(r rw rx rwx -) path n
    mkdir "$1" && cd "$1" || exit
    for n in {1..60}; do
        random_name
        path=${dirs[RANDOM % ${#dirs[@]}]}/$name$n
        case $((${#files[@]} ? RANDOM % 12 : 11)) in
            0 | 1) mkdir "$path" && dirs+=("$path") ;;
            2) ln "${files[RANDOM % ${#files[@]}]}" "$path" ;;
            3) random_name && ln -s "../$name" "$path" ;;
            4) mknod "$path" c $((RANDOM % 300)) "$RANDOM" ;;
            5) mkfifo "$path" ;;
            6)
                truncate -s $((RANDOM * 30)) "$path"
                for _ in {1..6}; do
                    printf %s "$name" | dd of="$path" bs=29 seek=$((RANDOM)) conv=notrunc status=none
                done
                ;;
            *) seq $((RANDOM % 3 * RANDOM / 8)) >"$path" && files+=("$path") ;;
        esac
        all+=("$path")
    done
    for path in "${all[@]}"; do
        chown -h $((RANDOM % 9 ? RANDOM % 3 : RANDOM * 1000)):$((RANDOM % 3 * 4000)) "$path"
        if [[ ! -L $path ]]; then
            n=$((RANDOM % 4096))
            chmod "$(printf %05o $n)" "$path"
        fi
        if [[ ! -L $path && (-f $path || -d $path) ]]; then
            ((RANDOM % 4)) || setfacl -m "u:$((5000 + RANDOM)):${rights[RANDOM % 5]},m::${rights[RANDOM % 5]}" "$path"
            ((RANDOM % 4)) || setfattr -n "user.a$RANDOM" -v "0x000a$((10 + RANDOM % 90))" "$path"
            ((RANDOM % 9)) || [[ -d $path ]] || setcap cap_net_raw+ep "$path"
            ((RANDOM % 3)) || [[ -f $path ]] || setfacl -d -m "g:$((5000 + RANDOM)):${rights[RANDOM % 5]}" "$path"
        fi
        touch -h -d "@$((RANDOM * 60000)).$RANDOM" "$path"
    done
)

# holds TREE: disk.img has the same content.
holds() {
    sixfs fsck -n disk.img
    sixfs mount -o ro disk.img mnt
    same_tree "$1" mnt
    sixfs umount mnt
}

# as_extracted_by TOOL [OPTION...]: a.tar imports as that tool extracts it, with a failure and a warning only for
# each hard link that the tool cannot make. In ustar, GNU tar cuts short a link's target if it is long.
as_extracted_by() {
    local consent=()
    rm -rf out disk.img && mkdir out
    if ! "$@" -xpf a.tar -C out --numeric-owner 2>complaints; then
        grep -a 'Cannot hard link' complaints
        refuses --allow-incomplete mkfs-sixfs -q -d a.tar disk.img
        consent=(-F --allow-incomplete)
    fi
    mkfs-sixfs -q "${consent[@]}" -d a.tar disk.img >warnings 2>&1
    same "$(wc -l <warnings)" "$(grep -ac 'Cannot hard link' complaints)"
    sixfs mount -o ro disk.img mnt
    # A format may have left out a directory and kept its content. Then its time is the present.
    diff -a <(describe out | without_the_present) <(describe mnt | without_the_present)
    sixfs umount mnt
}

without_the_present() {
    sed -E "s/ ${EPOCHSECONDS:0:5}[0-9]{5}\.[0-9]{9}$//"
}

@test "random trees import as GNU tar extracts them, in each of its formats" {
    for seed in $(seq "${TREE_SEEDS:-2}"); do
        random_tree "tree$seed" "$seed"
        for format in v7 ustar oldgnu gnu pax; do
            options=()
            [[ $format == v7 || $format == ustar ]] || options+=(--sparse)
            [[ $format != pax ]] || options+=(--acls --xattrs '--xattrs-include=*')
            # The old formats cannot hold all of it.
            tar -cf a.tar --format=$format "${options[@]}" -C "tree$seed" . 2>/dev/null || [[ $format == v7 || $format == ustar ]]
            as_extracted_by tar --delay-directory-restore "${options[@]}"
        done
        holds "tree$seed"
    done
}

@test "random trees import as bsdtar extracts them, in each of its formats" {
    for seed in $(seq 101 $((100 + ${TREE_SEEDS:-2}))); do
        random_tree "tree$seed" "$seed"
        for format in v7 ustar gnutar paxr pax; do
            bsdtar -cf a.tar --format=$format -C "tree$seed" . 2>/dev/null || [[ $format != pax* ]]
            as_extracted_by bsdtar
        done
        holds "tree$seed"
    done
}

@test "an ACL's mask, a label and a capability arrive as they left" {
    mkdir tree && echo x >tree/f
    chmod 664 tree/f
    setfacl -m u:4321:rw,m::r tree/f
    setcap cap_net_raw+ep tree/f
    setfattr -n 'user.a b=%é' -v yes tree/f
    touch -d 2020-01-01 tree tree/f
    for header in LIBARCHIVE SCHILY; do
        bsdtar -cf - --format=pax --options xattrheader=$header -C tree . | mkfs-sixfs -qF -d - disk.img
        holds tree
    done
    tar -c --format=pax --pax-option=RHT.security.selinux:=system_u:object_r:bin_t:s0 -C tree f | mkfs-sixfs -qF -d - disk.img
    sixfs export disk.img | grep -a 'security.selinux=system_u:object_r:bin_t:s0'
}

@test "a file whose ACL cannot be kept whole is closed to all but its owner" {
    echo secret >f
    chmod 664 f
    acl=$'user::rw-\nuser:no-such-user:---\ngroup::---\nmask::rw-\nother::r--'
    tar -c --format=pax "--pax-option=SCHILY.acl.access:=$acl" f >a.tar
    mkfs-sixfs -q -d a.tar disk.img 2>&1 | grep "closed to all but its owner"
    [[ $(sixfs ls -l disk.img f) == -rw-------* ]]
}

@test "each compressor is recognised, in several members, padded, or followed by other data" {
    seq 20000 >file
    tar -cf a.tar file
    for tool in gzip zstd xz bzip2; do
        { head -c 5000 a.tar | $tool && tail -c +5001 a.tar | $tool && head -c 3000 /dev/zero; } >packed
        same "$(mkfs-sixfs -qF -d packed disk.img 2>&1)" ""
        sixfs cat disk.img file | cmp - file
        echo signature | cat packed - | mkfs-sixfs -qF -d - disk.img 2>&1 | grep "after its end marker"
        sixfs cat disk.img file | cmp - file
        $tool <a.tar | head -c -3 >packed
        refuses "cannot decompress" mkfs-sixfs -d packed cut.img
        printf '1\n2\n*\n1\n' | $tool | sixfs replay --buffers 2 --json - | grep '"hits": *1'
    done
    bsdtar -czf - file | mkfs-sixfs -qF -d - disk.img
    sixfs cat disk.img file | cmp - file
}

@test "formats that are not read are named" {
    echo x >file
    bsdtar -cf a.zip --format=zip file
    bsdtar -czf a.cpio.gz --format=newc file
    mkfs.ext4 -q a.ext4 4M
    printf hsqs >a.squashfs
    for format in zip cpio.gz ext4 squashfs; do
        refuses "${format%.gz} " mkfs-sixfs -d - disk.img <a.$format
    done
}

@test "an archive without its end marker warns, and one cut inside a member or an export is refused" {
    echo x >file
    tar --format=ustar -cf a.tar file
    head -c 1024 a.tar | mkfs-sixfs -q -d - disk.img 2>&1 | grep "no end marker"
    same "$(sixfs cat disk.img file)" x
    for bytes in 513 1023; do
        refuses truncated mkfs-sixfs -d <(head -c $bytes a.tar) cut.img
    done
    refuses truncated mkfs-sixfs -d <(sixfs export disk.img | head -c -1024) cut.img
}

@test "what cannot be kept is named, the rest is kept, and nothing leads out of the image" {
    mkdir -p one/full two/link outside
    touch one/{good,up,long,full/file} two/{full,link/through}
    ln -s "$work/outside" one/link
    tar -cPf a.tar --transform "s,^up,../up,;s,^long,$(printf 'n%.0s' {1..256})," -C one good up long full link
    tar -rf a.tar -C two full link/through
    refuses "files left out: 3" mkfs-sixfs -q -d a.tar disk.img
    sixfs cat disk.img good
    refuses "files left out: 3" sixfs import disk.img a.tar
    refuses "not written" sixfs pack a.tar p.img
    [[ ! -e p.img ]]
    sixfs pack --allow-incomplete a.tar p.img
    mkfs-sixfs -qF --allow-incomplete -d a.tar disk.img 2>said
    grep '^warning: \.\./up: left out' said
    grep '^warning: nnn.*at most 255' said
    grep '^warning: full: left out' said
    same "$(wc -l <said) $(ls outside)" "3 "
    for path in good full/file "$work/outside/through"; do
        sixfs cat disk.img "$path"
    done
}

@test "input past the limits, or that is no archive, is refused in little memory" {
    touch file
    limited() { (ulimit -v 1000000 && "$@"); }
    for _ in {1..17}; do
        doubled+=(--transform 's,.*,&/&,')
    done
    tar -cf deep.tar "${doubled[@]}" file
    refuses "names deep" limited mkfs-sixfs -d deep.tar disk.img
    tar -czf long.tgz "${doubled[@]}" "${doubled[@]:0:10}" file
    refuses "extended headers have over" limited mkfs-sixfs -d long.tgz disk.img
    refuses "not a directory, a tar archive" limited mkfs-sixfs -d /dev/zero disk.img
    refuses "not a directory, a tar archive" limited mkfs-sixfs -d <(yes 3>&- | gzip 3>&-) disk.img
    refuses "too long" limited sixfs replay --buffers 3 /dev/zero
}

@test "a full TMPDIR is named" {
    small_host 1M
    random_file file 3M
    refuses "in TMPDIR ($work/host): No space" env TMPDIR="$work/host" mkfs-sixfs -d <(tar -c file 3>&-) disk.img
}

@test "a directory may be deeper than any path, and deeper than there are descriptors" {
    mkdir tree
    part=$(printf 'abc/%.0s' {1..500})
    (cd tree && for _ in {1..5}; do mkdir -p "$part" && cd "$part" || exit; done && echo bottom >file)
    (ulimit -n 64 && mkfs-sixfs -q -d tree first.img)
    sixfs export first.img | mkfs-sixfs -q -d - disk.img
    same "$(sixfs cat disk.img "$part$part$part$part${part}file")" bottom
    sixfs rm -r disk.img abc
    same "$(sixfs ls disk.img)" ""
}

@test "owners, devices and attributes that fakeroot fakes are kept" {
    chmod 777 .
    cp "$TARGET/release/mkfs-sixfs" .
    as daemon fakeroot sh -ec 'mkdir t; echo x >t/f; chown 12:34 t/f; setcap cap_net_raw+ep t/f; mknod t/null c 1 3
        ./mkfs-sixfs -q -d t disk.img'
    sixfs mount disk.img mnt
    same "$(stat -c %u:%g mnt/f) $(getcap mnt/f) $(stat -c %t,%T mnt/null)" "12:34 mnt/f cap_net_raw=ep 1,3"
}

@test "files that change or vanish after they are listed are named" {
    mkdir tree
    echo old | tee tree/{changed,gone,kept}
    # Its warning is more than a pipe holds, which keeps mkfs between listing and reading.
    mount -t tmpfs none "$(mkdir -p tree/sub && echo tree/sub)"
    for n in {1..400}; do
        touch "tree/sub/$(printf %0250d "$n")"
    done
    setfattr -n trusted.big -v "$(printf %05000d 0)" tree/sub/*
    mkfs-sixfs -q -d tree disk.img 2>&1 | {
        read -r _
        echo "new and longer" >tree/changed
        rm tree/gone
        cat
    } >said
    grep '^warning: ./changed: it changed' said
    grep '^warning: ./gone: left out' said
    same "$(sixfs ls disk.img | xargs) $(sixfs cat disk.img kept)" "changed kept sub old"
}

@test "--owner, --exclude and --one-file-system select alike from a tree and an archive" {
    mkdir -p tree/{src/build,build,other}
    mount -t tmpfs none tree/other
    touch tree/{src/{a.c,a.o,build/x},build/y,other/z}
    chown -R 5:6 tree
    tar -cf a.tar --one-file-system -C tree . 2>/dev/null
    for source in tree a.tar; do
        mkfs-sixfs -qF --owner 7:8 --exclude '*.o' --exclude /build --one-file-system -d $source disk.img
        same "$(sixfs export disk.img | tar -t | xargs)" "./ ./other/ ./src/ ./src/a.c ./src/build/ ./src/build/x"
        same "$(sixfs export disk.img | tar -tv --numeric-owner | cut -d' ' -f2 | uniq)" 7/8
    done
}

@test "--exclude leaves out what tar's does" {
    mkdir -p tree/{a/b,c/a}
    touch tree/{a/b/f.o,c/{a/g,ao},top.o}
    ln tree/top.o tree/z
    tar -c --sort=name -f a.tar -C tree .
    for glob in '*/a' 'a*o' a a/b ./a 'a?' '*.o' 'c/*' '[ab]' b/; do
        for source in tree a.tar; do
            mkfs-sixfs -qF --exclude "$glob" -d $source disk.img
            same "$glob: $(sixfs export disk.img | tar -t | tail -n +2 | xargs)" \
                "$glob: $(cd tree && tar -c --sort=name --exclude "${glob%/}" ./* | tar -t | xargs)"
        done
    done
}

@test "a chosen size counts no zeros, and small images have as many inodes as mke2fs gives" {
    mkdir tree
    head -c 50M /dev/zero >tree/zeros
    mkfs-sixfs -q -d tree disk.img
    (($(stat -c %s disk.img) < 10000000))
    for size in 2M 16M 64M 500M; do
        mkfs-sixfs -qF disk.img $size
        rm -f ext4.bad && mkfs.ext4 -q ext4.bad $size
        (($(sixfs info --json disk.img | jq .inodes) >= $(dumpe2fs -h ext4.bad | awk '/^Inode count/ { print $3 }') * 99 / 100))
    done
}

@test "mkfs --offset leaves what comes before it" {
    mkdir tree && echo x >tree/file
    random_file disk.bad 1M
    cp disk.bad before
    mkfs-sixfs -q --offset 1M -d tree disk.bad 8M
    cmp -n 1M before disk.bad
    same "$(sixfs cat --offset 1M disk.bad file) $(stat -c %s disk.bad)" "x $((9 << 20))"
    sixfs fsck -n --offset 1M disk.bad
}
