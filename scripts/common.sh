# shellcheck shell=bash
# Shared by the other scripts: installs what is missing, and builds.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
export PATH=$target/release:$target/tools/bin:$PATH:$HOME/.cargo/bin:/usr/sbin:/sbin

# The crash tests free and allocate whole images. This keeps that memory from going back and forth.
keep_heap() {
    MALLOC_TRIM_THRESHOLD_=268435456 MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TOP_PAD_=33554432 "$@"
}

die() {
    echo "${0##*/}: $*" >&2
    exit 1
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# need PACKAGE:FILE...: installs each Debian package whose command, or absolute path, is absent.
need() {
    local pair missing=()
    for pair in "$@"; do
        [[ ${pair#*:} == /* && -e ${pair#*:} ]] || command -v "${pair#*:}" >/dev/null || missing+=("${pair%%:*}")
    done
    ((${#missing[@]})) || return 0
    command -v apt-get >/dev/null || die "please install what Debian calls: ${missing[*]}"
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}"
}

# need_crate NAME VERSION: builds a test program into the target directory.
need_crate() {
    [[ -x $target/tools/bin/$1 ]] || cargo install --quiet --debug --root "$target/tools" "$1@$2"
}

# need_python NAME REQUIREMENT...: installs packages of PyPI into a venv of that name, in the target directory.
need_python() {
    need python3-venv:/usr/share/python-wheels
    [[ -x $target/tools/$1/bin/pip ]] || python3 -m venv "$target/tools/$1"
    "$target/tools/$1/bin/pip" install --quiet --disable-pip-version-check "${@:2}"
}

# need_conda PACKAGE:COMMAND: installs a package of conda-forge into the target directory, ahead of any other.
need_conda() {
    local prefix=$target/tools/${1#*:}
    if [[ ! -x $prefix/bin/${1#*:} ]]; then
        command -v micromamba >/dev/null || die "please install micromamba, which gets ${1%:*} from conda-forge"
        micromamba create -qy -p "$prefix" -c conda-forge "${1%:*}" >/dev/null
    fi
    mkdir -p "$target/tools/bin"
    ln -sf "$prefix/bin/${1#*:}" "$target/tools/bin"
}

build() {
    command -v cargo >/dev/null || die "please install Rust 1.95 or later, with rustup"
    need fuse3:fusermount3 build-essential:cc
    cargo build --release --locked
}

# Makes the directory $scratch. On exit, whatever is mounted in it is unmounted and it is removed.
make_scratch() {
    scratch=$(mktemp -d -t sixfs.XXXXXX)
    mkdir "$scratch/mnt"
    trap remove_scratch EXIT
}

remove_scratch() {
    local path
    cd /
    for path in "$scratch"/*; do
        fusermount3 -uzq "$path" 2>/dev/null || umount -l "$path" 2>/dev/null || true
    done
    rm -rf --one-file-system "$scratch"
}
