#!/usr/bin/env bats
# sixfs run in a batch job: signals, limits, project groups, shared mounts, and the guide's examples.
# shellcheck disable=SC2016 # scripts for other shells
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/helpers.bash"
# shellcheck source=tests/guide.bash
source "$PROJECT/tests/guide.bash"

# user COMMAND...: becomes that command, as daemon, who is also in group 50. Call it in a subshell.
user() {
    exec setpriv --reuid daemon --regid daemon --groups 50 "$@"
}

# job COMMAND...: starts sixfs run with $mode as the leader of a process group, $job.
job() {
    rm -f ready
    (user setsid env --default-signal sixfs run ${mode:+"$mode"} disk.img mnt -- "$@") &
    job=$!
    eventually test -e ready
}

run_it() {
    (user sixfs run ${mode:+"$mode"} "$@")
}

is_unmounted() {
    (($(count_mounts) == 0))
}

has_state() {
    [[ $(ps -o state= -p "$1") == "$2" ]]
}

# The daemon of the run whose id is $1.
daemon_of() {
    pgrep -P "$1" -x sixfs
}

# in_modes FUNCTION MODE...: runs it once with each $mode, as `isolated` does, on daemon's new disk.img.
in_modes() {
    mkdir -p empty
    chown daemon: . mnt empty
    for each in "${@:2}"; do
        mkfs-sixfs -qF -d "${tree:-empty}" disk.img 64M
        chown daemon: disk.img
        mode=$each helpers="user job run_it is_unmounted has_state daemon_of ${helpers:-}" isolated "$1"
        same "on the host: $(ls -A mnt)" "on the host: "
    done
}

in_both_modes() {
    in_modes "$1" "" --shared
}

saving() {
    worker='trap "sleep 0.5; echo $0 >mnt/$0; sync mnt/$0; exit" $0; touch ready; while :; do sleep 0.05; done'
    for signal in TERM HUP USR1 USR2 XCPU; do
        job sh -c 'sh -c "$0" "$1"; echo finished' "$worker" $signal
        # A scheduler signals each process of the job, and the daemon too.
        pkill -$signal -u daemon
        wait $job || same $? $((128 + $(kill -l $signal)))
        same "$(sixfs cat disk.img $signal)" $signal
        is_unmounted
    done
}

@test "a worker saves its state after its wrapper has died of the scheduler's signal" {
    in_both_modes saving
}

leaving() {
    rm -f go complaint
    run_it disk.img mnt -- sh -c '(until [ -e go ]; do sleep 0.02; done; touch mnt/late 2>late; mv late complaint) &'
    same "$(sixfs info --json disk.img | jq .clean)" true
    touch go
    eventually test -e complaint
    grep "not connected" complaint
    eventually is_unmounted
}

@test "run does not wait for a leftover process, and that gets errors" {
    in_both_modes leaving
}

losing_the_daemon() {
    rm -f go
    job sh -c 'echo kept >mnt/f; sync mnt/f; touch ready; until [ -e go ]; do sleep 0.02; done; touch mnt/late'
    kill -KILL "$(daemon_of $job)"
    touch go
    status=0
    wait $job || status=$?
    same "$status $(sixfs cat disk.img f)" "125 kept"
    is_unmounted
}

@test "if the daemon is killed, the command gets errors and run fails" {
    in_both_modes losing_the_daemon
}

killing_the_group() {
    job sh -c 'setsid sh -c "touch ready; while touch mnt/f; do :; done; touch ended" & wait'
    kill -KILL -- -$job
    wait $job || true
    # The worker gets an error, or with --shared it is killed.
    eventually sh -c '! pgrep -u daemon'
    is_unmounted
}

@test "a worker that has left the process group does not reach the host when the group is killed" {
    in_both_modes killing_the_group
}

replacing() {
    rm -f go complaint
    run_it disk.img mnt -- sh -c '(until [ -e go ]; do sleep 0.02; done; touch mnt/late 2>late; mv late complaint) &'
    refuses "cannot clear a dead mount" run_it disk.img mnt -- touch mnt/refused
    mode='' run_it disk.img mnt -- touch mnt/private
    refuses "No such file" run_it absent.img mnt -- true
    run_it -o wait=600 disk.img mnt -- touch mnt/shared &
    touch go
    wait $!
    grep "not connected" complaint
    eventually is_unmounted
    same "$(sixfs ls disk.img | xargs)" "private shared"
}

@test "later runs do not uncover the directory for an earlier one's leftover process" {
    in_modes replacing --shared
}

clearing() {
    mode=--shared job sh -c 'touch ready; exec sleep 600'
    pkill -STOP -u daemon
    pkill -KILL -u daemon
    wait $job || true
    eventually sh -c '! pgrep -u daemon'
    run_it disk.img mnt -- true
    is_unmounted
}

@test "a private run clears the dead mount that a killed shared one has left" {
    in_modes clearing ""
}

uncovering() {
    rm -f go
    job sh -c 'touch ready; until [ -e go ]; do sleep 0.02; done'
    if [[ $mode ]]; then umount -l mnt; else rmdir mnt && install -d -o daemon mnt; fi
    touch go
    status=0
    wait $job || status=$?
    same $status 125
}

cutting_off() {
    rm -f go
    job sh -c 'touch ready; until [ -e go ]; do sleep 0.02; done'
    refuses "busy" nsenter -m -t $job umount -cf "$PWD/mnt"
    touch go
    status=0
    wait $job || status=$?
    same $status 125
}

@test "run fails if its mount is removed from outside, or cut off from its daemon" {
    in_both_modes uncovering
    in_modes cutting_off ""
}

ending() {
    job timeout 600 sh -c 'touch ready; exec sleep 600'
    kill -TERM -- -$job
    wait $job || same $? 143

    # Only the shell gets the first of these.
    job sh -c 'touch ready; sleep 600; :'
    kill -TERM $job
    sleep 2
    kill -TERM $job
    wait $job || same $? 143

    # timeout sends it to its child and then to the group.
    job sh -c 'sh -c "$0"; :' 'trap "" INT; touch ready; until [ -e asked ]; do sleep 0.02; done; sleep 0.2; touch mnt/saved'
    kill -INT -- -$job
    sleep 0.1
    kill -INT -- -$job
    touch asked
    wait $job || true
    same "$(sixfs ls disk.img)" saved
}

@test "a signal reaches a command in a group of its own, and only a later one cuts the wait for a stopping job short" {
    in_modes ending ""
}

nesting() {
    cp -p disk.img other.img
    inner=(sixfs run --shared other.img empty -- sh -c 'touch ready; until [ -e go ]; do sleep 0.02; done; touch empty/kept')
    job "${inner[@]}"
    first=$job
    job "${inner[@]}"
    kill -KILL $first
    wait $first || true
    eventually sh -c '[ $(pgrep -cx keeper) = 2 ]'
    touch go
    wait $job
    eventually is_unmounted
    same "$(sixfs ls other.img)" kept
}

@test "killing a rank spares the daemon that it started for a second shared image" {
    in_modes nesting --shared
}

counting() {
    for signal in TERM INT USR2 WINCH RTMIN; do
        for target in alone group all; do
            job ./program "$(kill -l $signal)" >count
            case $target in
            alone) kill -$signal $job ;;
            group) kill -$signal -- -$job ;;
            all) pkill -$signal -u daemon ;;
            esac
            wait $job
            same "$signal $target $(<count)" "$signal $target 1"
        done
    done
}

@test "the command gets a signal once, whether it was sent to run, to the group or to each process" {
    compile 'sigset_t set; sigemptyset(&set); sigaddset(&set, atoi(argv[1])); sigprocmask(SIG_BLOCK, &set, 0);
        check(creat("ready", 0644)); check(sigwaitinfo(&set, 0));
        int count = 1; while (sigtimedwait(&set, 0, &(struct timespec) {0, 200000000}) > 0) count++;
        printf("%d\n", count)'
    in_modes counting ""
}

signalling_at_once() {
    for _ in {1..10}; do
        same "$(user setsid -w sixfs run ${mode:+"$mode"} disk.img mnt -- ./program)" 1
    done
}

@test "a signal to the group at the command's very start arrives once too" {
    compile 'sigset_t set; sigemptyset(&set); sigaddset(&set, SIGUSR1); sigprocmask(SIG_BLOCK, &set, 0); kill(0, SIGUSR1);
        int count = 0; while (sigtimedwait(&set, 0, &(struct timespec) {0, 150000000}) > 0) count++;
        printf("%d\n", count)'
    in_both_modes signalling_at_once
}

inheriting() {
    show=(grep -E '^Sig(Blk|Ign)' /proc/self/status)
    for settings in --default-signal --ignore-signal=HUP,PIPE,CHLD,INT --block-signal=TERM,USR1; do
        same "$(user env $settings sixfs run ${mode:+"$mode"} disk.img mnt -- "${show[@]}")" "$(env $settings "${show[@]}")"
    done
    same "$(run_it disk.img mnt -- ls /proc/self/fd 7</dev/null | xargs)" "$(sh -c 'ls /proc/self/fd' 7</dev/null | xargs)"
    mkdir -m 777 mnt/sub
    (cd mnt/sub && refuses "cannot enter it in the image" run_it ../../disk.img .. -- touch f)
    run_it disk.img mnt -- mkdir mnt/sub
    (cd mnt/sub && run_it ../../disk.img .. -- touch f)
    rmdir mnt/sub
    same "$(sixfs ls disk.img sub)" f
    run_it disk.img mnt -- sh -c '! sixfs umount mnt && touch mnt/g'
}

@test "the command inherits signal settings, descriptors and the working directory, and cannot unmount" {
    in_both_modes inheriting
}

suspending() {
    set -m
    rm -f ready
    (user sixfs run ${mode:+"$mode"} disk.img mnt -- sh -c 'echo $$ >pid; mv pid ready; exec sleep 600') &
    job=$!
    set +m
    eventually test -e ready
    for target in $job -$job; do
        kill -TSTP -- "$target"
        eventually has_state $job T
        has_state "$(<ready)" T
        dd if=disk.img iflag=nonblock count=1 of=/dev/null
        kill -CONT -- "$target"
        eventually has_state "$(<ready)" S
    done
    kill $job
    eventually test ! -e /proc/$job
}

@test "run stops and continues with its command, and the image can be opened meanwhile" {
    in_both_modes suspending
}

@test "a mount outlives warnings, a suspension and the signals that it was told to ignore" {
    mkfs-sixfs -q disk.img 16M
    set -m
    spawn env --ignore-signal=INT,HUP sixfs mount -f disk.img mnt
    set +m
    eventually mountpoint -q mnt
    for signal in USR1 USR2 XCPU XFSZ ALRM HUP INT RTMIN; do
        kill -$signal "$spawned"
        echo $signal >mnt/f
    done
    kill -TSTP "$spawned"
    eventually has_state "$spawned" T
    dd if=disk.img iflag=nonblock count=1 of=/dev/null
    kill -CONT "$spawned"
    echo kept >mnt/f
    kill "$spawned"
    eventually test ! -e "/proc/$spawned/cwd"
    same "$(sixfs cat disk.img f) $(sixfs info --json disk.img | jq .clean)" "kept true"
}

limited() {
    # User 4321 has no other process, and needs no name in a namespace.
    chown 4321 . disk.img
    under() { setpriv --reuid 4321 --regid 4321 --clear-groups prlimit "${@:2}" sixfs run -o fakeroot disk.img mnt -- mkdir "mnt/$1"; }
    under tight --nproc=16 --as=512000000 --nofile=64
    made=1
    for limit in --nproc={1..12}:u --nofile={8..32..2}:n --as={40..240..20}000000:v; do
        if under "d$limit" "${limit%:*}" 2>said; then
            made=$((made + 1))
        else
            same "$?" 125
            grep "ulimit -${limit#*:}" said
        fi
    done
    same "$(sixfs ls disk.img | wc -l)" $made
    ((made > 10 && made < 30))
}

@test "under any limit, run either works in the image or names the limit" {
    in_modes limited ""
}

crowded() {
    chown 4321 . disk.img
    for rank in {1..16}; do
        setpriv --reuid 4321 --regid 4321 --clear-groups prlimit --nproc=256 sixfs run -o ro disk.img mnt -- \
            sh -c 'touch up$0; exec sleep 600' "$rank" &
        eventually test -e "up$rank"
    done
}

@test "early daemons leave threads for later ones" {
    in_modes crowded ""
}

@test "a write that needs a block past ulimit -f is refused at once, and nothing is lost" {
    mkfs-sixfs -q disk.img 64M
    refuses "No space left" prlimit --fsize=20000000 sixfs run disk.img mnt -- \
        sh -c 'for n in $(seq 30); do head -c 1M /dev/zero >mnt/$n || exit; done'
    [[ $said == *"ulimit -f"* && $said != *"not everything"* ]]
    same "$(sixfs cat disk.img 10 | wc -c) $(sixfs info --json disk.img | jq .clean)" "1048576 true"
}

project() {
    run_it disk.img mnt -- sh -ec 'cd mnt; cat secret acl; echo more >>own/f; echo more >>team/f; touch own/new team/new team/f
        chown $(stat -c %u:%g own/f) own/f; setfacl -n -m u:daemon:r,g:daemon:w own/acl; chmod 664 own/f; rm sticky/mine
        [ $(stat -c %a team/f) = 760 ]
        chmod g+s own/acl foreign/f; perl -e "sysopen F, q(foreign/new), 65, 02710"; [ -g own/acl -a ! -g foreign/f -a ! -g foreign/new ]'
    run_it -o gid=50 disk.img mnt -- cat mnt/closed
    for forbidden in "cat closed" "chmod 777 team/f" "touch -d @0 team/f" "setfacl -m o:rw team/f" "rm sticky/theirs" "touch acl" \
        "setfattr -n user.a sticky"; do
        run_it disk.img mnt -- sh -c "cd mnt && ! $forbidden"
    done
    sixfs mount disk.img mnt
    same "$(cd mnt && stat -c %u:%g:%a own/f own/new team/f team/new | xargs)" "1:50:664 1:50:644 77:50:760 1:50:644"
    same "$(getfacl -cn mnt/own/acl | grep ':[0-9]' | xargs)" "user:1:r-- user:1002:rw- group:1:-w- group:50:r--"
    sixfs umount mnt
    chmod 444 disk.img
    refuses "try -o ro" run_it disk.img mnt -- true
    chmod 644 disk.img
}

@test "a user gets the access that the stored ids give, and those ids stay" {
    mkdir -p tree/{own,team,sticky,foreign}
    (
        cd tree
        touch secret closed acl {own,team,foreign}/f own/acl sticky/{mine,theirs}
        chown -R 77:50 . && chown -R 1:50 own sticky/mine && chown 77:78 closed acl && chown -R 1:78 foreign
        chmod 640 secret closed && chmod 760 team/f sticky/theirs && chmod 2775 own team foreign && chmod 1777 sticky
        setfacl -m u:1002:rw,g:50:r acl own/acl && chmod o= acl
    )
    tree=tree in_both_modes project
}

mapped_like_podman() {
    (user unshare -Um sh -ec 'touch ready; until [ -e go ]; do sleep 0.02; done; exec sh -ec "$0"' 'sixfs mount disk.img mnt
        touch mnt/f mnt/g; chown 1 mnt/g; setfacl -m u:0:r,u:5:w,g:0:x mnt/f; echo $(stat -c %u:%g mnt mnt/roots mnt/g mnt/f; getfacl -cn mnt/f) >seen; sixfs umount mnt') &
    eventually test -e ready
    for map in uid_map gid_map; do
        cat >/proc/$!/$map <<<$'0 1 1\n1 100000 65536'
    done
    touch go
    wait $!
    [[ $(<seen) == "0:0 0:0 1:0 0:0 user::rw- user:0:r-- user:5:-w- group::r-- group:0:--x "* ]]
    sixfs mount disk.img mnt
    same "$(stat -c %u:%g mnt/f) $(stat -c %u mnt/g) $(getfacl -cn mnt/f | grep ':[0-9]' | xargs)" "1:1 100000 user:1:r-- user:5:-w- group:1:--x"
    sixfs umount mnt
}

@test "ids in ACLs are translated like owners, under rootless podman's map" {
    mkdir empty && touch empty/roots
    in_modes mapped_like_podman ""
}

first_touch() {
    run_it -o fakeroot disk.img mnt -- sh -ec 'echo a >mnt/f; [ ! -x mnt/f ]; chmod 100 mnt/f; [ -x mnt/f ]'
    (user sixfs mount disk.img mnt)
    (user ./program)
    (user sixfs umount mnt)
}

@test "the root has its owner before anyone has looked, and fakeroot knows what is executable" {
    compile 'check(chmod("mnt", 0700))'
    in_modes first_touch ""
}

ranks() {
    cp -p disk.img other.img
    pids=()
    for rank in {1..8}; do
        (user setsid sixfs run --shared disk.img mnt -- sh -ec 'stat -c %d mnt >mnt/$0; chgrp 50 mnt/$0; touch up$0
            until [ -e go$0 ]; do sleep 0.02; done; echo >>mnt/$0' "$rank") &
        pids[rank]=$!
    done
    for rank in {1..8}; do eventually test -e "up$rank"; done
    refuses "another image" run_it other.img mnt -- true
    refuses "other options" run_it -o ro disk.img mnt -- true
    refuses "another primary group" setpriv --reuid daemon --regid 50 --clear-groups sixfs run --shared disk.img mnt -- true
    run_it -o rw,cache=64M,wait=5 disk.img mnt -- true
    kill -KILL -- "-${pids[1]}" "${pids[2]}"
    for rank in {3..8}; do
        touch "go$rank"
        wait "${pids[rank]}"
        cp disk.img copy.img
        same "$(sixfs cat copy.img "$rank" | wc -l)" 2
    done
    eventually is_unmounted
    same "$(for rank in {1..8}; do sixfs cat disk.img "$rank"; done | sort -u | wc -l)" 2
}

@test "ranks share one mount, each leaves with its writes on disk, and the last unmounts though others were killed" {
    in_modes ranks --shared
}

racing() {
    pids=()
    for rank in {1..6}; do
        for round in {1..15}; do
            run_it -o wait=100 disk.img mnt -- touch "mnt/$rank-$round"
        done &
        pids+=($!)
    done
    for pid in "${pids[@]}"; do wait "$pid"; done
    is_unmounted
    same "$(sixfs ls disk.img | wc -l)" 90
}

@test "runs that start and end at the same time share the mount, or take turns" {
    in_both_modes racing
}

mixing() {
    for round in {1..5}; do
        pids=()
        for each in "" --shared "" --shared "" --shared; do
            mode=$each run_it -o wait=100 disk.img mnt -- sh -c 'sleep 0.2 &' &
            pids+=($!)
        done
        for pid in "${pids[@]}"; do wait "$pid"; done
    done
    eventually is_unmounted

    # A private reader neither joins a shared mount nor waits for it, whatever its options and its group.
    (user sixfs run --shared -o ro disk.img mnt -- sh -c 'touch ready; exec sleep 600') &
    eventually test -e ready
    other=(setpriv --reuid daemon --regid 50 --clear-groups)
    same "$("${other[@]}" sixfs run -o ro,noexec,wait=600 disk.img mnt -- cat /proc/self/uid_map | xargs)" "1 1 1"
    kill $!
    wait $! || true

    # A waiter's namespace does not keep alive the mount that it waits for.
    (user sixfs mount disk.img empty)
    run_it -o wait=600 disk.img mnt -- true &
    sleep 0.5
    (user sixfs umount empty)
    wait $!
}

@test "private and shared runs do not get in each other's way" {
    in_modes mixing ""
}

taking_turns() {
    run_it disk.img mnt -- sh -c 'echo 0 >mnt/count'
    rm -f go
    mode=--shared job sh -c 'touch ready; until [ -e go ]; do sleep 0.02; done'
    pids=()
    for _ in {1..4}; do
        run_it -o wait=100 disk.img mnt -- sh -c 'n=$(cat mnt/count); sleep 0.1; echo $((n + 1)) >mnt/next; mv -f mnt/next mnt/count' &
        pids+=($!)
    done
    sleep 0.5
    touch go
    for pid in $job "${pids[@]}"; do wait "$pid"; done
    same "$(sixfs cat disk.img count)" 4
    eventually is_unmounted
}

@test "writers that wait take turns behind a shared mount, with or without namespaces" {
    in_modes taking_turns ""
    echo 'int unshare(int flags) { return -1; }' | cc -shared -fPIC -x c -o unshare.so -
    helpers=taking_turns in_modes without_namespaces ""
}

without_namespaces() {
    LD_PRELOAD=$PWD/unshare.so taking_turns
}

starting() {
    for pause in 0.00{0..9} 0.0{10..30}; do
        (user setsid sixfs run ${mode:+"$mode"} disk.img mnt -- sleep 600) &
        until kill -0 -- -$! 2>/dev/null; do :; done
        sleep "$pause"
        kill -TERM -- -$!
        wait $! || same $? 143
        eventually is_unmounted
    done
}

@test "a signal to the group is not lost while run starts" {
    in_both_modes starting
}

checking() {
    status=0
    (user strace -o calls -P "$PWD/mnt" -e trace=fstatfs -e inject=fstatfs:signal=TERM sixfs run --shared disk.img mnt -- sleep 600) || status=$?
    same "$status $(tail -n 1 calls)" "143 +++ exited with 143 +++"
    is_unmounted
}

@test "a signal while run checks its new mount leaves no dead one" {
    in_modes checking --shared
}

waiting() {
    job sh -c 'touch ready; exec sleep 600'
    refuses "in use" run_it -o wait=0.1 disk.img empty -- true
    (user sixfs run -o wait=600 disk.img empty -- touch empty/never) &
    sleep 0.5
    kill $!
    wait $! || true
    (user sixfs run --shared -o wait=600 disk.img empty -- touch empty/mine) &
    # This one does not wait behind the first.
    refuses "in use" run_it --shared disk.img empty -- true
    kill $job
    wait $!
    same "$(sixfs ls disk.img)" mine
}

@test "wait gives up in time, can be interrupted, and gets its turn" {
    in_modes waiting ""
}

guide() {
    export SLURM_ARRAY_TASK_ID=7 HOME=$PWD PATH=$PWD/bin:/usr/bin:/bin
    for example in example-*; do
        (user sh -e "$example") >>output
    done
}

@test "the guide's examples work, with a stand-in for srun" {
    prepare_guide
    mkdir bin
    cat >bin/srun <<'SH'
#!/bin/sh -e
[ "$1" != --ntasks=1 ] || { shift && exec "$@"; }
"$@" & first=$!
"$@" & second=$!
"$@" && wait $first && wait $second
SH
    chmod +x bin/srun
    in_modes guide ""
    check_guide 7
}
