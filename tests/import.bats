#!/usr/bin/env bats
# Adding to an image and removing from it, without a mount.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

names() {
    sixfs export disk.img | tar -t | cut -c3- | xargs
}

# layer MEMBER...: prints an archive. A member is NAME/, NAME=CONTENT or NAME>SYMLINK.
layer() {
    local member
    for member in "$@"; do
        echo '#mtree' >spec
        case $member in
        */) echo "./$member type=dir mode=755" ;;
        *\>*) echo "./${member%>*} type=link link=${member#*>}" ;;
        *=*) printf %s "${member#*=}" >"content-${member#*=}" && echo "./${member%=*} type=file mode=644 contents=content-${member#*=}" ;;
        esac >>spec
        # bsdtar would sort a whole list, so each member is an archive of its own, without the end marker.
        bsdtar -c -b 1 --format ustar -f - @spec | head -c -1024
    done
    head -c 1024 /dev/zero
}

# base MEMBER...: makes disk.img of them.
base() {
    layer "$@" | mkfs-sixfs -qF -d - disk.img 8M
}

free_space() {
    sixfs info --json disk.img | jq -c '[.free_blocks, .free_inodes]'
}

@test "import adds a tree, an archive, a file and standard input" {
    make_zoo zoo
    mkfs-sixfs -q disk.img 32M
    sixfs import disk.img zoo /a/tree
    sixfs export disk.img a/tree | zstd >zoo.tar.zst
    sixfs import disk.img zoo.tar.zst archive
    sixfs import disk.img zoo/numbers a
    sixfs import --file disk.img zoo.tar.zst new/
    echo piped | sixfs import --file --owner 3:4 disk.img - a/piped
    sixfs mount disk.img mnt
    same_tree zoo mnt/a/tree
    same_tree zoo mnt/archive
    cmp zoo/numbers mnt/a/numbers
    cmp zoo.tar.zst mnt/new/zoo.tar.zst
    same "$(cat mnt/a/piped) $(stat -c %u:%g mnt/a/piped)" "piped 3:4"
    refuses "in use" sixfs import disk.img zoo
    refuses "in use" sixfs rm disk.img a/piped
}

@test "import replaces one name of a file, merges directories, and keeps symlinks within the image" {
    mkdir -p old/usr/lib new/lib
    echo old >old/file
    ln old/file old/other
    ln -s /usr/lib old/lib
    touch old/usr/lib/kept new/lib/added
    echo new >new/file
    mkfs-sixfs -q -d old disk.img 8M
    tar -c -C new file lib/added | sixfs import disk.img -
    same "$(sixfs cat disk.img file) $(sixfs cat disk.img other)" "new old"
    same "$(names)" "file lib other usr/ usr/lib/ usr/lib/added usr/lib/kept"
}

@test "layers delete with whiteouts, but not what they bring themselves" {
    mkdir -p base/{gone/sub,opaque/sub,becomes-file} layer/opaque
    touch base/{file,kept,gone/sub/x,opaque/{old,sub/x},becomes-file/x}
    touch layer/{.wh.file,.wh.gone,.wh.missing,becomes-file,opaque/{+early,.wh..wh..opq,late}}
    tar -cz --sort=name -f layer.tgz -C layer .
    mkfs-sixfs -q -d base disk.img 8M
    sixfs import --layer disk.img layer.tgz
    same "$(names)" "becomes-file kept opaque/ opaque/+early opaque/late"
    sixfs import disk.img layer.tgz
    sixfs cat disk.img .wh.file
}

@test "a layer may link whiteouts to each other and files to the image's, and reuse the room that it frees" {
    mkdir base layer
    random_file base/a 2500K
    ln base/a base/b
    echo lower | tee base/lower >layer/lower
    ln layer/lower layer/upper
    random_file layer/c 2500K
    touch layer/.wh..wh.aufs
    for name in .wh.a .wh.b .wh.lower empty; do
        ln layer/.wh..wh.aufs layer/$name
    done
    tar -c --sort=name -f layer.tar -C layer .
    tar --delete -f layer.tar ./lower
    # The link comes before the whiteout of its target.
    tar --delete -f layer.tar ./.wh.lower
    tar -rf layer.tar -C layer ./.wh.lower
    mkfs-sixfs -q -d base disk.img 4M
    same "$(sixfs import --layer disk.img layer.tar 2>&1)" ""
    same "$(names) $(sixfs cat disk.img upper)" "c empty upper lower"
}

@test "a file is not mistaken for an empty archive or an empty file, and an unreadable one changes nothing" {
    head -c 1024 /dev/zero >zeros.target
    mkfs-sixfs -q disk.img 4M
    sixfs import disk.img zeros.target new/.
    sixfs import disk.img /proc/version new/../version
    sixfs cat disk.img new/zeros.target | cmp - zeros.target
    same "$(sixfs cat disk.img version)" "$(cat /proc/version)"
    mkdir tree
    echo x | tee tree/{a,b}
    chmod 600 tree/b
    chmod 666 disk.img
    cp disk.img before
    cp "$TARGET/release/sixfs" .
    refuses "./b: Permission denied" as daemon ./sixfs import disk.img tree
    cmp before disk.img
}

@test "what does not fit says what it needs, and a refusal leaves the image unchanged" {
    mkdir tree many
    echo small >tree/a
    random_file tree/big 9M
    touch many/{1..2500}
    mkfs-sixfs -q disk.img 8M
    cp disk.img before
    refuses "inodes" sixfs import disk.img many
    refuses "truncated" sixfs import disk.img <(tar -c --sort=name tree 3>&- | head -c 100000)
    refuses "source too" sixfs import disk.img disk.img
    refuses "does not fit" sixfs import disk.img tree
    cmp before disk.img
    [[ $said =~ needs\ ([0-9]+M) ]]
    sixfs resize disk.img "${BASH_REMATCH[1]}"
    sixfs import disk.img tree
    sixfs cat disk.img big | cmp - tree/big
}

@test "rm gives all the space back, and removes nothing if any path is wrong" {
    make_zoo zoo
    mkfs-sixfs -q disk.img 32M
    sixfs import disk.img zoo/empty
    before=$(free_space)
    sixfs import disk.img zoo zoo
    ln -s zoo zoo/link
    tar -c -C zoo link | sixfs import disk.img -
    refuses "missing: No such file" sixfs rm disk.img empty missing
    refuses "use -r" sixfs rm disk.img empty zoo
    refuses "cannot be removed" sixfs rm -r disk.img /
    refuses "Not a directory" sixfs rm -rf disk.img link/
    refuses "name too long" sixfs rm -f disk.img "$(printf 'n%.0s' {1..256})"
    sixfs rm -f disk.img
    sixfs rm -ff disk.img '' empty/ empty/below missing/. missing/..
    sixfs rm -r disk.img link link/fifo
    refuses "No such file" sixfs ls disk.img zoo/fifo
    sixfs cat disk.img zoo/numbers | cmp - zoo/numbers
    sixfs rm -rf disk.img zoo zoo/dir missing
    same "$(names) $(free_space)" "empty $before"
}

@test "an import that is killed at any write leaves each file old or new" {
    mkdir old new
    for n in {1..6}; do
        random_file "old/$n" 300K
        random_file "new/$n" 700K
    done
    mkfs-sixfs -q -d old base.img 8M
    for ((write = 1; ; write++)); do
        cp base.img disk.img
        if strace -f -o /dev/null -e "inject=/^(pwrite|f(data)?sync):signal=KILL:when=$write" sixfs import disk.img new; then
            break
        fi
        sixfs fsck -n disk.img
        for n in {1..6}; do
            sixfs cat disk.img "$n" >got
            cmp -s got "old/$n" || cmp got "new/$n"
        done
    done
    ((write > 2))
    sixfs cat disk.img 6 | cmp - new/6
}

@test "a pipe that reads the same image is taken whole, however late it starts and however long it is" {
    seq 100000 >numbers
    mkfs-sixfs -q disk.img 16M
    sixfs import disk.img numbers /dir/
    { sleep 0.3 && sixfs cat disk.img dir/numbers; } | sed s/1/one/ | sixfs import --file disk.img - dir/numbers
    sixfs export disk.img dir | gzip | sixfs import disk.img - copy
    sixfs cat disk.img copy/numbers | cmp - <(sed s/1/one/ numbers)
}

@test "a damaged or empty archive is refused, but a file that is only named after one is added" {
    mkfs-sixfs -q disk.img 8M
    layer name=x >damaged
    flip damaged 0
    gzip <damaged >compressed
    head -c 300 damaged >short
    head -c 20000 /dev/zero >zeros.tar
    touch empty.tar.gz empty.TGZ
    gzip </dev/null >nothing.tar.gz
    for source in damaged compressed short; do
        refuses "first header is damaged" sixfs import disk.img $source
    done
    for source in zeros.tar empty.tar.gz empty.TGZ nothing.tar.gz; do
        refuses "--file adds it as it is" sixfs import disk.img $source
    done
    echo sum >a.tar.gz.sha256
    sixfs import disk.img a.tar.gz.sha256
    sixfs import --file disk.img damaged
    same "$(names)" "a.tar.gz.sha256 damaged"
}

@test "a whiteout follows no symlink, makes no directory, and applies first wherever it stands" {
    while IFS='|' read -r members expected; do
        read -ra members <<<"$members"
        base lib/x=1 usr/lib/x=2 'usr/link>lib' 'opaque/sub>/usr/lib'
        layer "${members[@]}" | sixfs import --layer disk.img -
        same "${members[*]}: $(sixfs export disk.img | tar -t | cut -c3- | grep -v '/$' | xargs)" "${members[*]}: $expected"
    done <<'END'
lib>usr/lib lib/.wh.x=|lib opaque/sub usr/lib/x usr/link
usr/link/.wh.x= usr/link/.wh..wh..opq=|lib/x opaque/sub usr/lib/x usr/link
opaque/sub/new=3 opaque/.wh..wh..opq=|lib/x opaque/sub/new usr/lib/x usr/link
usr/lib/new=3 .wh.usr=|lib/x opaque/sub usr/lib/new
lib/x=3 lib/.wh.x= .wh.opaque/below=3|lib/x opaque/sub usr/lib/x usr/link
END
    layer .wh.usr= usr/.wh.lib= missing/.wh.x= .wh.opaque= lib/x/.wh.y= | sixfs import --layer disk.img -
    same "$(names)" "lib/ lib/x"
    layer ../.wh.lib= new=1 | sixfs import --layer disk.img - 2>&1 | grep "leaves the archive"
}

@test "a directory that a layer deletes and then implies is a new one" {
    mkdir -p old/dir
    chmod 777 old/dir
    chown 7 old/dir
    mkfs-sixfs -q -d old disk.img 8M
    layer dir/new=1 .wh.dir= | sixfs import --layer disk.img -
    same "$(sixfs ls -l disk.img | awk '{print $1, $3}')" "drwxr-xr-x 0"
}

@test "a saved container image is no layer, and is unpacked only with a warning" {
    digest=$(printf '0%.0s' {1..64})
    layer oci-layout=1 index.json=1 "blobs/sha256/$digest=1" >oci.tar
    layer manifest.json=1 "$digest/layer.tar=1" >docker.tar
    for archive in oci.tar docker.tar; do
        base manifest.json=1
        refuses "saved container image, not a layer" sixfs import --layer disk.img $archive
        same "$(names)" manifest.json
        sixfs import disk.img $archive 2>&1 | grep "warning: .*saved container image"
    done
    layer manifest.json=1 repositories/ | sixfs import --layer disk.img - /site
}

@test "the headers of a compressed archive take no room in TMPDIR" {
    mkdir tree
    touch tree/{1..300}
    tar -czf empty.tgz tree
    small_host 64K
    TMPDIR=host mkfs-sixfs -q -d empty.tgz disk.img 8M
    TMPDIR=host sixfs import disk.img empty.tgz again
    same "$(sixfs ls disk.img again/tree | wc -l)" 300
}

@test "a hard link reaches no file of the image outside PATH" {
    base etc/shadow=secret app/own=own 'app/up>/etc'
    echo x >target
    ln target link
    for target in ../etc/shadow up/shadow ../app/own; do
        tar -cPf links.tar --transform "s|^target|$target|RSh" target link
        sixfs import --allow-incomplete disk.img links.tar /app
        [[ $target == */own ]] || refuses "No such file" sixfs cat disk.img app/link
    done
    same "$(sixfs cat disk.img app/link)" own
    tar -cf links.tar --transform "s|^target|own|RSh;s|^link|up/planted|" target link
    sixfs import disk.img links.tar /app 2>&1 | grep "up/planted: left out: .* outside PATH"
}

@test "a piped file keeps the rights of the one that it replaces, and a merged directory gets the source's ACLs" {
    mkdir -p old/dir new/dir
    echo old >old/key
    chown 5:6 old/key
    chmod 4600 old/key
    setfacl -m u:7:r old/key
    ln -s key old/link
    setfacl -m u:4321:rwx,d:u:4321:rwx old/dir
    setfattr -n user.kept -v 1 old/dir
    chmod 770 new/dir
    mkfs-sixfs -q -d old disk.img 8M
    for name in key link new; do
        echo new | (umask 077 && sixfs import --file disk.img - $name)
    done
    sixfs import disk.img new
    sixfs mount disk.img mnt
    same "$(stat -c '%a %u:%g' mnt/{key,link,new,dir} | xargs)" "640 5:6 640 5:6 600 0:0 770 0:0"
    same "$(getfacl -c mnt/key)" "$(getfacl -c old/key)"
    same "$(getfattr -m - mnt/dir | xargs)" "# file: mnt/dir user.kept"
}

@test "an import into a crashed image has the room of its orphans" {
    random_file big 5M
    mkfs-sixfs -q disk.img 8M
    foreground
    exec 5>mnt/open
    cat big >&5
    rm mnt/open
    sync mnt
    crash
    exec 5>&-
    sixfs import disk.img big
    sixfs cat disk.img big | cmp - big
}

@test "many directories past the longest path take few descriptors" {
    long=$(printf 'd%.0s' {1..250})
    mkdir tree
    (
        cd tree
        for _ in {1..14}; do mkdir "$long" && cd "$long"; done
        for n in {100..160}; do
            mkdir -p "$n$long/$long/$long"
            echo "$n" >"$n$long/$long/$long/file"
        done
    )
    (ulimit -n 32 && mkfs-sixfs -q -d tree disk.img)
    same "$(sixfs export disk.img | tar -xO | xargs)" "$(echo {100..160})"
}

@test "a usage error prints no control characters" {
    title=$'x\e]0;title\a'
    for command in "sixfs ls disk.img a" "sixfs" "sixfs replay - --buffers" "mkfs-sixfs disk.img"; do
        # shellcheck disable=SC2086 # a list
        CLICOLOR_FORCE=1 refuses 'x\x1b]0;title\x07' $command "$title"
        [[ $said != *$'\a'* ]]
    done
}

@test "a killed import loses no file that it was about to link" {
    base a=A b=B c=C
    sixfs resize disk.img 64M
    cp disk.img before.bad
    # The archive is cut out of one that has the links' targets, which tar insists on.
    mkdir -p new/q/many && cd new
    touch b c && ln b a.link && ln c q/kept && echo A >a && ln a b.link
    (cd q/many && seq 8000 | xargs mkdir)
    tar -cf ../all.tar a b c q/kept b.link a.link q/many
    echo new >c.new && tar -rf ../all.tar --transform s/c.new/c/ c.new
    cd ..
    tail -c +$((4 * 512 + 1)) all.tar >a.tar
    for nth in 1 2; do
        cp before.bad disk.img
        strace -fo /dev/null -e trace=pread64 -P "$PWD/a.tar" -e inject=pread64:signal=KILL:when=$nth sixfs import -q disk.img a.tar || true
        [[ $(sixfs cat disk.img c) == C ]] || same "$(sixfs cat disk.img q/kept)" C
    done
    same "$(for file in c q/kept; do sixfs cat disk.img $file; done | xargs)" "new C"

    # A link takes the name of a file that is to be linked too.
    tar -cf swap.tar -C new --transform 's/^b.link$/q\/a/r;s/^a.link$/a/r' a b b.link a.link
    cp before.bad disk.img
    tail -c +$((3 * 512 + 1)) swap.tar | sixfs import disk.img -
    same "$(for file in a q/a; do sixfs cat disk.img $file; done | xargs) $(sixfs ls disk.img | xargs)" "BA a b c q"
}

@test "a layer may end right after its last file's data" {
    base
    echo whole >file
    tar --format=ustar -cf - file | head -c 518 >layer.tar
    sixfs import --layer disk.img layer.tar /one
    sixfs import --layer disk.img - /two <layer.tar
    same "$(sixfs cat disk.img one/file) $(sixfs cat disk.img two/file)" "whole whole"
    head -c 517 layer.tar | refuses truncated sixfs import --layer disk.img -
}
