# shellcheck shell=bash disable=SC2154 # bench.sh sets $scratch and $target
# A packed image on a web server that is 20 ms away, on a link of 110 MB/s.

REMOTE_WAYS=(url again local download rclone url-all curl-all)

import_from() {
    sixfs run "$1" mnt -- sh -c "cd mnt && ${JOB[import]}"
}

import_through_rclone() {
    rclone mount -q --config /dev/null --http-url "$url" --cache-dir frames --vfs-cache-mode full --buffer-size 0 \
        --vfs-read-chunk-size 2M --read-only :http: distant &
    until mountpoint -q distant; do sleep 0.005; done
    squashfuse_ll distant/env.sqfs mnt && (cd mnt && sh -c "${JOB[import]}") && umount mnt && umount -l distant
}

fetch_by() {
    case $1 in
    url | again) import_from "$url/env.zst" ;;
    local) import_from www/env.zst ;;
    download) curl -sSfo copy "$url/env.zst" && import_from copy ;;
    rclone) import_through_rclone ;;
    url-all) sixfs run "$url/env.zst" mnt -- tar -C mnt -c . | cat ;;
    curl-all) curl -sSf "$url/env.zst" | cat ;;
    esac
}

# time_fetching WAY: prints the seconds that it takes, and the MB that the server sends.
time_fetching() {
    local took
    rm -rf frames copy
    [[ $1 != again ]] || fetch_by url >/dev/null
    sync && sleep 0.3 && : >served
    took=$(seconds fetch_by "$1")
    sleep 0.5
    echo "$took $(awk '{sum += $1} END {printf "%.1f", sum / 1e6}' served)"
}

bench_remote() {
    local url server n
    local -x SIXFS_CACHE_DIR=$scratch/frames no_proxy=127.0.0.1
    need squashfs-tools:mksquashfs curl:curl
    need_conda squashfuse=0.6.1:squashfuse_ll
    need_conda rclone:rclone
    cargo build --quiet --locked --manifest-path "$project/Cargo.toml" --example server
    make_inputs
    mkdir -p www distant published/data
    cp -a content/env published
    head -c 1G /dev/urandom | split -b 16M - published/data/
    build_image packed published www/env.zst >/dev/null
    build_image squashfuse published www/env.sqfs >/dev/null
    # The server ends with this script at the latest.
    setpriv --pdeathsig TERM "$target/debug/examples/server" www 20 110 >>served &
    server=$!
    until [[ -s served ]]; do sleep 0.02; done
    url=$(<served)
    take_turns time_fetching "${REMOTE_WAYS[@]}"
    kill $server
    table "an image of $(($(stat -c %s www/env.zst) / 1000000)) MB" seconds "MB sent"
    for n in "${!REMOTE_WAYS[@]}"; do row "${REMOTE_WAYS[n]}" "${medians[n]% *}" "${medians[n]#* }"; done
    rm -rf www published frames copy served
}
