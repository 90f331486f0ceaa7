#!/usr/bin/env bats
# The three ways to install, and the system's own commands.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# works_from DIR: the commands there make, mount and use an image.
works_from() {
    "$1/mkfs-sixfs" -q disk.img 8M
    "$1/sixfs" mount disk.img mnt
    echo installed >mnt/file
    "$1/sixfs" umount mnt
    same "$("$1/sixfs" cat disk.img file)" installed
}

# Starts from a copy of the project's build, so that the dependencies need no compiling. Optimising
# sixfs again would take longer than all the rest.
install_with_cargo() {
    mkdir build
    cp -a "$TARGET/release" build/
    cargo install --quiet --locked --target-dir build --root prefix --config profile.release.package.sixfs.opt-level=0 "$@"
    works_from prefix/bin
}

@test "the packaged crate installs and works" {
    cargo package --quiet --locked --allow-dirty --no-verify --manifest-path "$PROJECT/Cargo.toml" --target-dir packaged
    tar -xf packaged/package/sixfs-*.crate
    install_with_cargo --path sixfs-*/
}

@test "cargo install --git works" {
    mkdir repository
    cp -a "$PROJECT"/{Cargo.*,README.md,src,mkfs,tests} repository
    git -C repository init -q
    git -C repository add .
    git -C repository -c user.name=test -c user.email=test@localhost commit -qm snapshot
    install_with_cargo --git "file://$work/repository"
}

@test "a crate outside the checkout reads images through the library, without what the commands need" {
    mkdir -p outside/src tree/dir
    cp "$PROJECT/tests/examples/read_all.rs" outside/src/main.rs
    cp "$PROJECT/Cargo.lock" outside
    cat >outside/Cargo.toml <<END
[package]
name = "outside"
edition = "2024"
[dependencies]
sixfs = { path = "$PROJECT", default-features = false, features = ["filesystem"] }
[profile.dev]
debug = false
END
    RUSTFLAGS=-Dwarnings cargo build --quiet --offline --manifest-path outside/Cargo.toml --target-dir built
    cargo tree --offline --manifest-path outside/Cargo.toml --prefix none >crates
    run -1 grep -E '^(fuser|clap|ratatui|tar|flate2|bzip2|liblzma|anyhow|serde) ' crates
    echo 12345 | tee tree/a >tree/dir/b
    mkfs-sixfs -q -d tree disk.img
    sixfs pack -q tree packed
    for image in disk.img packed; do
        same "$(as daemon built/debug/outside $image)" "2 files, 12 bytes"
    done
    sixfs mount disk.img mnt
    refuses ResourceBusy built/debug/outside disk.img
}

has_no_loop() {
    [[ -z $(losetup -j "$1") ]]
}

# Runs with the package installed over a private copy of the system's directories.
use_package() {
    for dir in usr var etc; do
        mkdir -p layers/$dir/{upper,work}
        mount -t overlay -o "lowerdir=/$dir,upperdir=layers/$dir/upper,workdir=layers/$dir/work" none /$dir
    done
    export PATH=/usr/sbin:/usr/bin:/sbin:/bin
    dpkg --no-triggers --path-include='*' -i "$1"
    image="$PWD/my disk, 1.img" dir="$PWD/my mount, 1"
    mkdir "$dir"
    mkfs -t sixfs -L packaged "$image" 32768
    mount -t sixfs -o cache=1M,dev=on "$image" "$dir"
    [[ $(findmnt -n -o VFS-OPTIONS -M "$dir") == rw,nosuid,relatime ]]
    same "$(findmnt -n -o SOURCE -M "$dir") $(df --output=fstype "$dir" | tail -1)" "$image fuse.sixfs"
    echo kept >"$dir/file"
    umount "$dir"
    fsck -t sixfs -a "$image"

    # The daemon dies with its container, so umount must have waited for it.
    for n in {1..20}; do
        # shellcheck disable=SC2016
        unshare -mpf --mount-proc sh -ec 'sixfs mount "$0" mnt; seq 100000 >"mnt/$1"; umount mnt' "$image" "$n"
        same "$(sixfs cat "$image" "$n" | tail -1) $(sixfs info --json "$image" | jq .clean)" "100000 true"
    done

    mount -t sixfs -o loop "$image" "$dir"
    same "$(cat "$dir/file") $(losetup -j "$image" | wc -l)" "kept 1"
    umount "$dir"
    eventually has_no_loop "$image"

    echo "${image// /\\040} ${dir// /\\040} sixfs defaults,allow_other 0 2" >/etc/fstab
    echo "$PWD/absent.img $PWD/mnt sixfs defaults,nofail 0 0" >>/etc/fstab
    fsck -A -a -T -l -M -C | grep clean
    file "$image" | grep 'sixfs filesystem, version 1, 8192 blocks, label "packaged"'
    mount -a
    mount -a
    mount -o remount,ro "$dir"
    [[ $(findmnt -n -o VFS-OPTIONS -M "$dir") == ro,* ]]
    same "$(cat "$dir/file") $(grep -cF "${dir// /\\040}" /proc/mounts)" "kept 1"
    umount "$dir"

    dd if=/dev/zero of="$image" bs=4k seek=1 count=1 conv=notrunc
    same "$(mount "$dir" || echo $?) $(fsck -n "$image" >&2 || echo $?) $(fsck -y "$image" >&2 || echo $?)" "32 4 1"
    for page in sixfs sixfs-mount mkfs-sixfs mount.sixfs umount.fuse.sixfs fsck.sixfs; do man $page | grep -q Example; done
    bash -n /usr/share/bash-completion/completions/sixfs
    dpkg --no-triggers -r sixfs
    same "$(grep -c sixfs /etc/magic)" 0
}

@test "the Debian package works with mkfs, fsck, mount, fstab and umount" {
    package=$("$PROJECT/scripts/deb.sh")
    declare -f use_package has_no_loop same eventually >inside.bash
    unshare --mount --pid --fork --kill-child --mount-proc bash -eux -c ". inside.bash; use_package \"\$0\"" "$package" 3>&-
}
