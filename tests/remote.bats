#!/usr/bin/env bats
# Packed images at URLs, on nginx and on an S3 server.
# shellcheck disable=SC2016 # nginx's variables
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"

# publish [MIB]: packs a tree of noise as www/p.
publish() {
    mkdir -p tree www
    head -c "${1:-24}M" /dev/urandom | split -d -b 1M - tree/
    echo small >tree/small
    sixfs pack -q --level 1 tree www/p
    export SIXFS_CACHE_DIR=$PWD/cache
    unset {http,https,all,no}_proxy {HTTP,HTTPS,ALL,NO}_PROXY
}

# Serves www/ as $url, as $other, and with TLS as $secure. The files down, flaky and expired change its answers.
start_nginx() {
    openssl req -x509 -newkey ed25519 -nodes -subj /CN=authority -keyout authority.key -out authority.pem 2>/dev/null
    openssl req -x509 -newkey ed25519 -nodes -subj /CN=server -CA authority.pem -CAkey authority.key \
        -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -keyout server.key -out server.pem 2>/dev/null
    local port
    port=$(free_port 3)
    url=http://127.0.0.1:$port other=http://127.0.0.1:$((port + 1)) secure=https://127.0.0.1:$((port + 2))
    cat >nginx.conf <<END
daemon off; master_process off; pid pid; events {}
http {
    log_format short '\$body_bytes_sent \$server_port \$request_uri \$http_authorization \$http_host';
    access_log served short;
    split_clients \$request_id \$luck { 25% flaky; * none; }
    server {
        listen 127.0.0.1:$port; listen 127.0.0.1:$((port + 1)); listen 127.0.0.1:$((port + 2)) ssl;
        ssl_certificate server.pem; ssl_certificate_key server.key;
        root www;
        if (-f $PWD/\$luck) { return 503; }
        location / { if (-f $PWD/down) { add_header Retry-After 600 always; return 503; } }
        location /busy/ { alias www/; if (-f $PWD/down) { add_header Retry-After 2 always; return 429; } }
        location /whole/ { alias www/; max_ranges 0; }
        location = /moved { if (-f $PWD/expired) { return 302 $other/p?new; } return 302 $other/old?SECRET; }
        location = /old { if (-f $PWD/expired) { return 403; } alias www/p; }
        location = /latest { if (-f $PWD/updated) { return 302 /q; } return 302 /first; }
        location = /first { if (-f $PWD/down) { return 522; } alias www/p; }
        location = /q { }
        location = /circle { return 302 /circle; }
    }
}
END
    spawn nginx -p "$PWD" -c nginx.conf -e errors
    eventually listens "$port"
}

listens() {
    (: <>"/dev/tcp/127.0.0.1/$1") 2>/dev/null
}

# free_port COUNT: the first of so many, below those that the kernel hands out.
free_port() {
    local first=$((20000 + RANDOM % 10000)) port
    for ((port = first; port < first + $1; port++)); do
        if listens $port; then first=$((port + 1)); fi
    done
    echo $first
}

# The KiB that nginx has sent since the last call.
fetched() {
    awk '{sum += $1} END {print int(sum / 1024)}' served
    : >served
}

pinned() {
    echo "$1#digest=$(sixfs info --json www/p | jq -r .digest)"
}

@test "every reader takes a URL, and every writer refuses it" {
    publish 4 && start_nginx
    same "$(sixfs info "$url/p"; sixfs ls -l "$url/p"; sixfs cat "$url/p" small)" "$(sixfs info www/p; sixfs ls -l www/p; echo small)"
    cmp <(sixfs export "$url/p") <(sixfs export www/p)
    sixfs fsck -n --data "$url/p"
    sixfs run -o scratch "$url/p" mnt -- sh -ec 'echo more >>mnt/small; rm mnt/00'
    sixfs run --shared "$url/p" mnt -- sixfs run --shared "$url/p" mnt -- diff -r tree mnt
    sixfs unpack -q "$url/p" unpacked.img
    sixfs pack -q "$url/p" packed.img
    sixfs import -q unpacked.img "$url/p" again
    same "$(sixfs cat unpacked.img again/small) $(sixfs cat packed.img small)" "small small"
    for command in "rm $url/p small" "trim $url/p" "fsck -y $url/p" "resize $url/p 1G" "import $url/p tree"; do
        # shellcheck disable=SC2086 # several words
        refuses read-only sixfs $command
    done
    "$TARGET/debug/examples/read-all" "$url/p" | grep '^5 files'
}

@test "what cannot be read from a URL is refused with the remedy" {
    publish 1 && start_nginx
    mkfs-sixfs -q www/plain 1M
    cp "$PROJECT/tests/data/v1.zst" www/old.zst
    head -c 500K www/p >www/short
    : >www/empty
    cp www/p www/huge && printf '\0\0\377\0' | dd of=www/huge bs=1 seek=$(($(stat -c %s www/p) - 9)) conv=notrunc status=none
    refuses "sixfs pack" sixfs ls "$url/plain"
    sixfs pack -q --encrypt --key-file tree/small tree www/locked
    refuses "it is encrypted" sixfs ls --key-file tree/small "$url/locked"
    refuses "pack it again" sixfs ls "$url/old.zst"
    refuses unfinished sixfs ls "$url/short"
    refuses "too many frames" sixfs ls "$url/huge"
    refuses "$url/empty" sixfs ls "$url/empty"
    refuses "ignores ranges" sixfs ls "$url/whole/p"
    refuses circle sixfs ls "$url/circle"
    refuses 404 sixfs mount -o nofail "$url/none" mnt
    refuses "64 hexadecimal" sixfs ls "$url/p#digets=0"
    refuses "only http and https" sixfs ls s3://bucket/p
    SIXFS_CACHE_DIR=mnt/cache refuses "cover the local cache" sixfs mount "$url/p" mnt
}

@test "only what is read is fetched, once for all jobs and versions" {
    publish 48 && start_nginx
    sixfs mount "$url/p" mnt
    same "$(cat mnt/small)" small
    (($(counter remote.requests) > 2 && $(counter remote.bytes) < 4 << 20))
    sixfs umount "$url/p"
    fetched
    for _ in {1..6}; do spawn sixfs run "$url/p" mnt -- diff -r tree mnt; done
    for job in "${background[@]:1}"; do wait "$job"; done
    (($(fetched) < 60 << 10))
    echo new >tree/00a && sixfs pack -qF --level 1 tree www/p
    sixfs run "$url/p" mnt -- sh -ec 'diff -r tree mnt; sixfs stats --json mnt' >stats
    (($(fetched) < 512 && $(jq .remote.cache_hits stats) >= 48 * 4))
}

@test "a pinned image needs no server once fsck has read it, and is never another" {
    publish 8 && start_nginx
    pin=$(pinned "$url/p")
    sixfs fsck -n --data "$pin"
    touch down && : >served
    sixfs run "$pin" mnt -- diff -r tree mnt
    same "$(<served)" ""
    rm down
    sixfs cache --clear
    same "$(sixfs cache --json | jq .size)" 0
    sixfs mount -o readahead=0 "$url/p" mnt
    flip www/p $((6 << 20))
    refuses "Input/output error" diff -r tree mnt
    echo other >tree/small && sixfs pack -qF --level 1 tree www/p
    same "$(cat mnt/small 2>/dev/null || echo small)" small
    sixfs cache --clear
    refuses "not the one that the URL pins" sixfs cat "$pin" small
}

@test "a cache that is damaged, small, full, open to others or deleted costs only time" {
    publish && start_nginx
    sixfs fsck -n --data "$(pinned "$url/p")"
    same "$(stat -c %a cache cache/* | xargs)" "700 700"
    for file in cache/*/*; do flip "$file" 9; done
    sixfs run "$(pinned "$url/p")" mnt -- sh -ec 'cmp tree/03 mnt/03; mv cache gone; diff -r tree mnt'
    SIXFS_CACHE_DIR=little SIXFS_CACHE_SIZE=4M sixfs fsck -n --data "$url/p" 2>warning
    grep "too small" warning
    (($(SIXFS_CACHE_DIR=little sixfs cache --json | jq .size) <= 4 << 20))
    small_host 2M
    SIXFS_CACHE_DIR=host sixfs run "$url/p" mnt -- diff -r tree mnt
    mkdir -p open/frames-0
    SIXFS_CACHE_DIR=open sixfs run "$url/p" mnt -- diff -r tree mnt
    same "$(ls open/frames-0)" ""
}

@test "failures are tried again, and after an outage the mount works" {
    publish && start_nginx
    touch flaky
    SIXFS_CACHE_DIR=first sixfs run "$url/p" mnt -- diff -r tree mnt
    rm flaky
    spawn "$TARGET/debug/examples/server" www 0 1000 --break-every 7 --most 100000 >cutting
    eventually test -s cutting
    SIXFS_CACHE_DIR=second sixfs run "$(head -1 cutting)/p" mnt -- diff -r tree mnt

    touch down && : >served
    spawn sh -c 'until [ -s served ]; do sleep 0.1; done; sleep 1; rm down'
    same "$(sixfs cat "$url/busy/p" small) $(grep -c '^1[0-9][0-9] ' <(head -2 served))" "small 1"

    # A cache this small gets no guesses, which could fetch the file before the server has gone.
    SIXFS_CACHE_SIZE=4M sixfs mount "$url/p" mnt
    cmp tree/00 mnt/00
    kill "${background[0]}"
    wait "${background[0]}" || true
    refuses "Input/output error" cat mnt/15
    spawn nginx -p "$PWD" -c nginx.conf -e errors
    eventually diff -r tree mnt
    touch down
    SIXFS_CACHE_DIR=third refuses 503 sixfs ls "$url/p"
}

@test "a redirect is renewed when it expires, and secrets go to their origin alone" {
    publish && start_nginx
    printf '\xef\xbb\xbfSECRET-token\r\n' >token
    RUST_LOG=trace sixfs mount -o token_file=token,log=log "${url/\/\//\/\/me:SECRET@}/moved?SECRET" mnt
    touch expired
    diff -r tree mnt
    grep -q ' /moved?SECRET Bearer SECRET-token ' served
    same "$(grep " ${other##*:} " served | cut -d' ' -f3,4 | sort -u | xargs)" "/old?SECRET - /p?new -"
    (($(grep -c /moved served) < $(grep -c "/p?new" served) / 2))
    { sixfs ls "$url/none?SECRET" || sixfs ls www/p / "$url/p?SECRET" || sixfs pack www/p "$url/p?SECRET" || true; } &>said
    run -1 grep -ra SECRET said log cache /proc/self/mountinfo
    refuses "No such file" sixfs run -o token_file=/dev/fd/5 "$url/p" mnt -- cat /dev/fd/5 5<token
}

@test "a job keeps to the version that a redirect has led to, also when that fails for a moment" {
    publish && start_nginx
    sixfs pack -q mnt www/q
    sixfs mount "$url/latest" mnt
    touch updated down
    spawn sh -c 'until grep -q " /q " served; do sleep 0.1; done; rm down'
    diff -r tree mnt
}

@test "TLS goes by the system's authorities, and the proxy variables by the scheme" {
    publish 2 && start_nginx
    refuses certificate sixfs ls "$secure/p"
    export SSL_CERT_FILE=authority.pem
    closed=http://127.0.0.1:$(free_port 1)
    http_proxy=$closed sixfs run "$secure/p" mnt -- diff -r tree mnt
    refuses "less secure" sixfs ls "$secure/moved"
    https_proxy=$closed refuses "cannot reach" sixfs ls "$secure/p"
    all_proxy=${closed/http/socks5} refuses "cannot reach" sixfs ls "$secure/p"
    https_proxy=$closed no_proxy=127.0.0.1 sixfs ls "$secure/p"
    same "$(http_proxy=$url sixfs cat http://images.invalid/p small)" small
}

@test "a signed URL of an S3 server works" {
    publish 4
    port=$(free_port 1)
    spawn "$TARGET/tools/moto/bin/moto_server" -H 127.0.0.1 -p "$port" 2>log
    eventually listens "$port"
    signed=$("$TARGET/tools/moto/bin/python" - <<END
import boto3
s3 = boto3.client("s3", "us-east-1", endpoint_url="http://127.0.0.1:$port", aws_access_key_id="a", aws_secret_access_key="b")
s3.create_bucket(Bucket="images")
s3.upload_file("www/p", "images", "my env.zst")
print(s3.generate_presigned_url("get_object", {"Bucket": "images", "Key": "my env.zst"}))
END
    )
    refuses 403 sixfs ls "${signed%\?*}"
    sixfs run "$signed" mnt -- diff -r tree mnt
}

@test "the guide's example works" {
    publish 1 && start_nginx
    /usr/bin/python3 -m venv --without-pip tree
    echo 'print("ran")' >job.py
    sixfs pack -q tree env.zst && cp env.zst www
    awk '/^```/ {shown = $0 == "```bash"; next} shown' "$PROJECT/docs/guide.md" | sed "s|https://example.org|$secure|" >example
    SSL_CERT_FILE=authority.pem sh -e example >output
    same "$(head -1 output) $(grep -cE ': clean, |MiB of 10.00 GiB' output)" "ran 2"
}
