#!/usr/bin/env bats
# The cache behind a real mount, by its counters, and the commands that watch it.
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

cold_file() {
    fresh
    random_file mnt/file "$1"
    remount "direct_io,${2:-}"
}

@test "reading a cached file again causes no device read" {
    cold_file 40M
    cat mnt/file >/dev/null
    reads=$(counter device_reads) hits=$(counter hits)
    cat mnt/file >/dev/null
    same "$(counter device_reads)" "$reads"
    (($(counter hits) >= hits + 10240))
}

@test "a cold sequential read is read ahead, in few requests" {
    cold_file 64M
    dd if=mnt/file of=/dev/null bs=4k status=none
    (($(counter readahead_used) >= 16384 * 95 / 100 && $(counter device_reads) <= 1024))
    remount direct_io,readahead=0
    dd if=mnt/file of=/dev/null bs=4k count=1000 status=none
    same "$(counter readahead_blocks)" 0
}

@test "random reads are not read ahead" {
    cold_file 64M
    xfs_io -r -c "pread -q -R -Z 1 -b 4k 0 64m" mnt/file
    (($(counter blocks_read) > 5000 && $(counter readahead_blocks) * 20 < $(counter blocks_read)))
}

@test "random reads of a file larger than the cache take its buffers only if the kernel keeps no copy" {
    cold_file 16M
    remount cache=4M
    xfs_io -r -c "pread -q -R -Z 1 -b 4k 0 16m" mnt/file
    (($(counter evictions) > 1000))
    (($(counter buffers_by_kind.data) < 500))
    remount cache=4M
    xfs_io -r -d -c "pread -q -R -Z 1 -b 4k 0 16m" mnt/file
    (($(counter buffers_by_kind.data) > 1000))
    remount cache=4M,strictatime
    xfs_io -r -c "pread -q -R -Z 1 -b 4k 0 16m" mnt/file
    (($(counter buffers_by_kind.data) > 1000))
}

cached_on_host() {
    echo $(($(fincore -bno RES disk.img) >> 20))
}

@test "small files stay in the host's cache for the next mount, and streams do not" {
    [[ $(stat -f -c %T .) != tmpfs ]] || skip "the host is all cache"
    fresh 1G cache=8M
    random_file mnt/long 200M
    for n in {1..20}; do random_file mnt/"$n" 1M; done
    sixfs umount mnt
    (($(cached_on_host) < 40))
    dd if=disk.img iflag=nocache count=0 status=none
    sixfs mount -o cache=8M disk.img mnt
    cat mnt/* >/dev/null
    sixfs umount mnt
    same "$(($(cached_on_host) / 20))" 1
}

@test "read-ahead is breada, write-behind is bawrite, and waits for the disk are traced" {
    cold_file 2M
    spawn sixfs trace --json mnt >events
    eventually test -s events
    dd if=mnt/file of=/dev/null bs=4k status=none
    random_file mnt/new 6M
    for event in '"call":"breada"' '"call":"bawrite"' '"device_wait","wait_us":[0-9]*,"latency_us"'; do
        eventually grep -q "$event" events
    done
}

@test "rewriting one block a thousand times writes few besides the notes" {
    cold_file 4K
    spawn sixfs trace --json mnt >events
    eventually test -s events
    for _ in {1..1000}; do echo "pwrite -q 0 4k"; done | xfs_io mnt/file
    sync mnt/file
    eventually grep -q '"device_write".*log-record' events
    written=$(jq -s 'map(select(.event == "device_write" and .kind != "log-tail").count) | add' events)
    (($(counter hits) >= 1000 && written < 50 && $(counter blocks_written) < 1150))
}

@test "cached reads go on while others wait for a stopped disk, in read and in fsync" {
    mkfs-sixfs -q disk.img 128M
    foreground direct_io
    mkdir inner
    mkfs-sixfs -q mnt/image 64M
    sixfs mount mnt/image inner
    for name in hot cold; do random_file inner/$name 1M; done
    sixfs umount inner
    sixfs mount -o direct_io,readahead=0 mnt/image inner
    stat inner/cold >/dev/null
    # So many requests leave one thread listening, and the others at rest.
    dd if=inner/hot of=expected bs=512 status=none
    touch inner/new-{1..20}
    files=(inner/new-*) status=0
    kill -STOP "$daemon"
    spawn cp inner/cold copy
    waiters=("$spawned")
    for file in "${files[@]}"; do
        spawn sync "$file"
        waiters+=("$spawned")
    done
    timeout 60 dd if=inner/hot of=got bs=512 status=none || status=$?
    kill -0 "${waiters[0]}" || status=$?
    kill -CONT "$daemon"
    same $status 0
    cmp got expected
    for pid in "${waiters[@]}"; do wait "$pid"; done
    cmp copy inner/cold
    sixfs umount inner
}

@test "stats has its keys, and puts no file in the tree" {
    fresh
    for key in hits misses device_reads device_writes blocks_read blocks_written readahead_blocks readahead_used \
        device_latency_us device_wait_us; do
        counter $key
    done
    sixfs stats mnt | grep "16384 buffers of 4096 bytes, lru"
    same "$(ls -A mnt)" ""
}

@test "an idle mount never wakes" {
    mkfs-sixfs -q disk.img 64M
    foreground
    echo x >mnt/file
    switches() { cat /proc/"$daemon"/task/*/status | awk '/ctxt_switches/ {n += $2} END {print n}'; }
    is_quiet() { before=$(switches) && sleep 1.2 && [[ $(switches) == "$before" ]]; }
    eventually is_quiet
}

@test "a trace, as text or JSON, replays to the mount's own miss count" {
    cold_file 1M readahead=0,noatime
    stat mnt/file >/dev/null
    spawn sixfs trace mnt >text.trace
    spawn sixfs trace --json mnt >json.trace
    eventually test -s text.trace -a -s json.trace
    misses=$(counter misses)
    cat mnt/file mnt/file >/dev/null
    misses=$(($(counter misses) - misses))
    finished() { (($(grep -c 'release.*"data"' json.trace) == 512 && $(grep -c 'brelse.*(data)' text.trace) == 512)); }
    eventually finished
    grep -E '^r [0-9]+ +# bread [0-9]+ \(indirect\), case 2, miss' text.trace
    jq -es 'any(.event == "device_read" and .kind == "data" and .count > 1)' json.trace
    for trace in text.trace json.trace; do
        same "$(sixfs replay --json --buffers 1000 $trace | jq '.[0].misses')" "$misses"
    done
}

@test "a stopped trace reader stalls nothing, and hears how much it missed" {
    cold_file 32M
    spawn sixfs trace mnt >slow.trace
    eventually test -s slow.trace
    kill -STOP "$spawned"
    run cmp mnt/file <(for _ in {1..20}; do cat mnt/file >/dev/null; done && cat mnt/file)
    kill -CONT "$spawned"
    same "$status" 0
    eventually grep -qE 'dropped, count [0-9]+' slow.trace
}

@test "top shows every panel at 80x24, and quits on q" {
    cold_file 8M
    terminal=(tmux -u -S "$work/tmux")
    "${terminal[@]}" new-session -d -x 80 -y 24 "sixfs top mnt; echo \$? >status" 3>&-
    background+=("$("${terminal[@]}" display-message -p '#{pid}')")
    cat mnt/file >/dev/null
    shows() { "${terminal[@]}" capture-pane -p | grep -qE "$1"; }
    for text in "data +2048" overall "device reads" "by state" "5 locked" wasted "queue lengths" commits "latency [0-9.]+ ms, callers waited"; do
        eventually shows "$text"
    done
    "${terminal[@]}" send-keys q
    eventually grep -qx 0 status
}

@test "the page on the write path shows real traces, and names real functions" {
    page=$PROJECT/docs/cache.md
    mkfs-sixfs -q disk.img 64M
    foreground readahead=0
    touch mnt/note && sync mnt/note
    spawn sixfs trace mnt >writing
    eventually test -s writing
    echo hello | dd of=mnt/note conv=notrunc,fsync status=none
    eventually grep -q 'device_write 2 (log-header)' writing
    awk '/^```/ {shown = $0 == "```text"; next} shown' "$page" >documented
    grep -vE '# (start|device_wait|brelse)|^r ' writing | sed 's/^[^#]*# //' | diff - documented

    # Each cell that names a file follows one that names functions in it.
    # shellcheck disable=SC2016 # the quotes are Markdown's
    grep -oE '[^|]+\| `[a-z/_]+\.rs`' "$page" >cells
    (($(wc -l <cells) > 12))
    while IFS='|' read -r functions file; do
        # shellcheck disable=SC2013,SC2016 # each name is one word
        for name in $(grep -oE '`[a-z_]+`' <<<"$functions" | tr -d '`'); do
            grep -qE "fn ${name}[(<]" "$PROJECT/src/${file//[\` ]/}" || same "$name" "a function of $file"
        done
    done <cells
}
