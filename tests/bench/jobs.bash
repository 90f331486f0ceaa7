# shellcheck shell=bash disable=SC2154,SC2016 # bench.sh sets $target and $scratch; jobs are expanded later
# Real programs, on the local disk and on one that adds 1 ms to each request.

JOB_SYSTEMS=(sixfs sixfs-user fuse2fs ntfs-3g ext4)
JOBS=(import import-again compile du grep grep-again shuffle shuffle-8 scattered lookups-16 clone untar-4 spool-8)
# Each runs in the mount, with $0 as the directory of its inputs.
declare -A JOB=(
    [import]='PYTHONPATH=env /usr/bin/python3 -B -c "import pandas, scipy.stats"'
    [compile]='xargs -a $0/headers -n 20 cc -M -MG -w -I tree -x c || true'
    [du]='du -s env tree'
    [grep]='grep -rc ERESTART tree | wc -l'
    [shuffle]='xargs -a $0/order cat'
    [shuffle-8]='xargs -a $0/order -P 8 -n 250 cat'
    [scattered]='head -20 $0/order | xargs cat'
    [lookups-16]='fio --name=j --filename=table --readonly --rw=randread --bs=4k --number_ios=500 --numjobs=16 --thread --invalidate=0 --fadvise_hint=0'
    [clone]='git -c safe.directory="*" clone -q $0/bundle new && git -C new status -s'
    [untar-4]='mkdir new && seq 4 | xargs -P 4 -I {} tar -xf $0/part.tar --no-same-owner --one-top-level=new/{}'
    [spool-8]='mkdir new && fio --name=j --directory=new --rw=write --bs=6000 --filesize=6000 --nrfiles=100 --numjobs=8 --thread --fsync_on_close=1 --create_on_open=1 --openfiles=1 --fallocate=none'
)

# mount_simulated_disk DIRECTORY [OPTION...]: mounts ext4 there, on a disk that adds 1 ms to each request,
# with Linux's usual read-ahead.
mount_simulated_disk() {
    mountpoint -q "$1" && return
    cargo build --quiet --release --locked --manifest-path "$project/Cargo.toml" --example disk
    mkdir "$1" "$1-memory"
    mount -t tmpfs none "$1-memory"
    mke2fs -qF -t ext4 -E lazy_itable_init=0,lazy_journal_init=0 "$1-memory/volume" 12G >/dev/null
    touch "$1-volume"
    "$target/release/examples/disk" --latency 1 "${@:2}" "$1-memory/volume" "$1-volume" &
    until [[ -s $1-volume ]]; do kill -0 $! && sleep 0.01; done
    local loop
    loop=$(losetup -f --show --direct-io=on "$1-volume")
    blockdev --setra 256 "$loop"
    mount "$loop" "$1"
    # It goes when the directory is unmounted.
    losetup -d "$loop"
}

make_inputs() {
    local n git=(git -c user.name=bench -c user.email=bench@localhost -c gc.auto=0 -C repository)
    [[ ! -d content ]] || return 0
    need python3-venv:/usr/share/doc/python3-venv git:git
    mkdir -p content/samples
    /usr/bin/python3 -m venv pip && pip/bin/pip install -q --target content/env pandas scipy
    cp -a /usr/include content/tree
    for n in {1..2000}; do head -c $((4096 + n * 7919 % 98304)) /dev/urandom >content/samples/"$n"; done
    head -c 256M /dev/urandom >content/table
    tar -cf content.tar -C content .
    seq -f samples/%g 2000 | shuf --random-source=content/table >order
    (cd content && find tree/linux -name '*.h' | shuf --random-source=table -n 400) >headers
    tar -cf part.tar -C /usr/include linux
    cp -a /usr/include/linux repository
    "${git[@]}" init -q && "${git[@]}" add . && "${git[@]}" commit -qm tree && "${git[@]}" bundle create -q ../bundle HEAD
}

# run_job SYSTEM COMMAND: from the mount until all is on disk.
run_job() {
    attach "$1"
    (cd / && as_user_of "$1" env -C "$scratch/mnt" HOME="$scratch" bash -ec "$2" "$scratch") && detach
}

# time_job SYSTEM: times $job on $disk. An "-again" job has just run, and the kernel's caches are left.
time_job() {
    local command=${JOB[${job%-again}]}
    ln -sf "$disk/$1.img" disk.img
    drop_caches
    { cat part.tar bundle && git --version && fio --version && cc -M -x c /dev/null && /usr/bin/python3 -c 'import decimal, email'; } >/dev/null
    [[ $job != *-again ]] || seconds run_job "$1" "$command" >/dev/null
    seconds run_job "$1" "$command"
    run_job "$1" "rm -rf new"
}

# fill_images SYSTEM...: gives each an image of the jobs' inputs, in near/ and in far/.
fill_images() {
    local system
    mount_simulated_disk far
    make_inputs
    mkdir near
    for system in "$@"; do
        format "$system" 2G
        run_job "$system" 'tar -xf $0/content.tar --no-same-owner'
        mv disk.img "near/$system.img"
    done
    cp -a --sparse=always near/* far
}

remove_images() {
    rm -r disk.img near far/*.img
}

bench_jobs() {
    local disk job
    open_fuse_to_users
    fill_images "${JOB_SYSTEMS[@]}"
    for disk in near far; do
        table "$disk disk, seconds" "${JOB_SYSTEMS[@]}"
        for job in "${JOBS[@]}"; do
            take_turns time_job "${JOB_SYSTEMS[@]}"
            row "$job" "${medians[@]}"
        done
    done
    remove_images
}
