#!/usr/bin/env bats
# Adding to an image and removing from it, without a mount.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

names() {
    sixfs export disk.img | tar -t | cut -c3- | xargs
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
