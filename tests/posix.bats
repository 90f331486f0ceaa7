#!/usr/bin/env bats
# The operations that pjdfstest and fsx do not reach.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

@test "every kind of object survives a remount" {
    fresh
    make_zoo zoo
    make_zoo mnt/zoo
    remount
    same_tree zoo mnt/zoo
    same "$(stat -c %.9Y mnt/zoo/empty mnt/zoo/fifo | xargs)" "-631151999.750000000 13569465600.000000000"
}

@test "fallocate reserves, punches and zeroes, and st_blocks and lseek tell the truth" {
    fresh
    layout() { stat -c '%s %b' mnt/f; }
    free=$(stat -f -c %f mnt)
    fallocate -l 64k mnt/f
    same "$(layout)" "65536 128"
    fallocate -n -l 128k mnt/f
    same "$(layout)" "65536 256"
    same "$(stat -f -c %f mnt)" $((free - 33))
    xfs_io -c "pwrite -q -S 0x61 0 64k" -c "fpunch 6k 12k" -c "fzero 60k 8k" mnt/f
    remount
    same "$(layout) $(tr -d '\0' <mnt/f | wc -c)" "69632 240 49152"
    same "$(xfs_io -c "seek -ar 0" mnt/f | tail -n +2 | xargs)" "DATA 0 HOLE 8192 DATA 16384 HOLE 69632"
    refuses "not supported" fallocate -c -l 4k mnt/f
    refuses "No space" fallocate -l 1G mnt/f
    refuses "File too large" truncate -s 4T mnt/f
}

@test "one file can take all the space that df calls available" {
    fresh 5G
    touch mnt/f
    fallocate -l $(($(stat -f -c '%a * %S' mnt))) mnt/f
    (($(stat -f -c %f mnt) < 4))
}

@test "a temporary file can be given a name, or vanishes" {
    fresh
    xfs_io -T -c "pwrite -q 0 1m" mnt
    xfs_io -T -c "pwrite -q 0 5000" -c "flink mnt/named" mnt
    remount
    same "$(stat -c '%n %h %s' mnt/*) $(df --output=iused mnt | tail -1 | xargs)" "mnt/named 1 5000 2"
}

@test "renameat2 exchanges, or refuses to replace" {
    fresh
    echo file >mnt/a
    mkdir mnt/b
    refuses "File exists" in_c 'check(renameat2(AT_FDCWD, "mnt/a", AT_FDCWD, "mnt/b", RENAME_NOREPLACE))'
    in_c 'check(renameat2(AT_FDCWD, "mnt/a", AT_FDCWD, "mnt/b", RENAME_EXCHANGE))'
    remount
    same "$(stat -c %F mnt/a) $(cat mnt/b)" "directory file"
}

@test "a file handle outlives a remount, but not its file" {
    fresh
    mkdir mnt/d
    echo kept >mnt/d/f
    handle='struct { struct file_handle h; char bytes[64]; } u = {{64}}; char text[4]; int n;'
    in_c "$handle"'check(name_to_handle_at(AT_FDCWD, "mnt/d/f", &u.h, &n, 0)); check(write(1, &u, sizeof u))' >saved
    reopen="$handle"'check(read(open("saved", 0), &u, sizeof u)); check(n = open_by_handle_at(open("mnt", 0), &u.h, 0));
        check(write(1, text, read(n, text, 4)))'
    remount
    same "$(in_c "$reopen")" kept
    for change in rm touch; do
        $change mnt/d/f
        remount
        refuses "Stale file handle" in_c "$reopen"
    done
}

@test "shared mappings and copy_file_range reach the image, with and without direct_io" {
    for options in "" direct_io; do
        fresh 64M "$options"
        xfs_io -f -c "truncate 3m" -c "mmap 0 3m" -c "mwrite -S 0x62 100 2m" mnt/mapped
        xfs_io -f -c "copy_range -s 100 -d 7 -l 2m mnt/mapped" mnt/copy
        remount
        same "$(tr -d '\0' <mnt/copy | tr -s b) $(stat -c %s mnt/copy)" "b $((7 + (2 << 20)))"
        sixfs umount mnt
    done
}

@test "an open file stays usable after it is unlinked" {
    fresh
    exec {held}<>mnt/file
    rm mnt/file
    echo still here >&$held
    touch mnt/other
    same "$(cat /dev/fd/$held) $(stat -Lc %h /dev/fd/$held)" "still here 0"
    exec {held}>&-
}

@test "birth time stays, and access time follows the mount's rule" {
    fresh
    echo x >mnt/f
    birth=$(stat -c %.9W mnt/f)
    ((${birth%.*} > 1000000000))
    read_changes_atime() {
        remount "$1"
        before=$(stat -c %x mnt/f)
        cat mnt/f >/dev/null
        remount && [[ $(stat -c %x mnt/f) != "$before" ]] && echo yes || echo no
    }
    same "$(for rule in noatime relatime relatime strictatime; do read_changes_atime $rule; done | xargs)" "no yes no yes"
    echo y >>mnt/f
    same "$(stat -c %.9W mnt/f)" "$birth"
}

@test "with strictatime every open and read counts, though the kernel could answer from its cache" {
    fresh 64M strictatime
    random_file mnt/f 8192
    for _ in 1 2 3; do
        before=$(stat -c %.9X mnt/f)
        cat mnt/f >/dev/null
        [[ $(stat -c %.9X mnt/f) != "$before" ]]
    done
}

@test "ACLs are inherited, override the umask, and follow chmod" {
    fresh 64M allow_other
    for top in host mnt/dir; do
        mkdir -p $top
        setfacl -m d:u:nobody:rwx,d:o::- $top
        (umask 077 && mkdir $top/sub && touch $top/sub/{a,b,c} && chmod 640 $top/sub/b)
        setfacl -b $top/sub/c
        setfacl -k $top
        setfacl -k $top
    done
    remount allow_other
    same "$(cd mnt/dir && getfacl . sub sub/*)" "$(cd host && getfacl . sub sub/*)"
    as nobody dd of=mnt/dir/sub/a status=none <<<x
    refuses "Permission denied" as nobody dd of=mnt/dir/sub/b </dev/null
    refuses "Permission denied" as daemon ls mnt/dir/sub
}

@test "changing a file costs its set-id bits and capabilities, as on the host" {
    fresh 64M allow_other,suid
    mkdir -m 777 host mnt/dir
    outcome() {
        for mode in 6777 6767; do
            echo x >"$1/f"
            chown "$4" "$1/f"
            chmod $mode "$1/f"
            setcap cap_net_raw+p "$1/f"
            as "$2" sh -c "$3" - "$1/f" 2>/dev/null || echo refused
            echo "$(stat -c %a "$1/f") $(getcap "$1/f" | wc -l)"
            rm "$1/f"
        done
    }
    # shellcheck disable=SC2016
    for change in 'echo >>$1' 'truncate -s 1 $1' ': >$1' 'fallocate -l 9k $1' 'chown nobody $1' 'setfacl -m u:1:r $1' \
        'xfs_io -c "copy_range -s 0 -d 9 -l 1 $1" $1'; do
        for user in nobody root; do
            same "$user $change $(outcome mnt/dir $user "$change" nobody:root)" "$user $change $(outcome host $user "$change" nobody:root)"
        done
    done
}

@test "extended attributes keep their rules" {
    fresh 64M allow_other
    touch mnt/f
    setfattr -n user.a -v 1 mnt/f
    setfattr -n trusted.b -v 2 mnt/f
    setfattr -n user.empty mnt/f
    refuses "No such attribute" setfattr -x user.none mnt/f
    refuses "No space" setfattr -n user.big -v "$(printf '%05000d' 0)" mnt/f
    refuses "not supported" setfattr -n odd.name -v 1 mnt/f
    same "$(as nobody getfattr -m - mnt/f | tail -n +2 | xargs)" "user.a user.empty"
    for name in user.a trusted.b user.empty; do setfattr -x $name mnt/f; done
    remount
    same "$(stat -c %b mnt/f)" 0
}
