#!/usr/bin/env bats
# Jobs under a real Slurm, which scripts/slurm.sh starts.
# shellcheck disable=SC2016 # scripts for other shells
# shellcheck source=tests/helpers.bash
source "$BATS_TEST_DIRNAME/../helpers.bash"
# shellcheck source=tests/guide.bash
source "$PROJECT/tests/guide.bash"

user() {
    HOME=$PWD PATH=$JOB_PATH as daemon "$@"
}

# Gives the directory, and an image that has the file f, to the user.
prepare() {
    mkdir tree results && echo kept >tree/f
    chown -R daemon: .
    user mkfs-sixfs -q --grow -d tree results.img
}

# submit [OPTION...]: submits the script on standard input as $job, with its output in ./output.
submit() {
    job=$(user sbatch --parsable --output output --open-mode append "$@")
}

# Submits the last script of the guide, with standard input as its train.py.
submit_training() {
    prepare_guide
    cat >train.py
    prepare
    submit "$@" <"$(grep -l train.py example-*)"
    eventually test -e ready
}

has_ended() {
    [[ -z $(squeue --noheader) ]]
}

exit_code() {
    scontrol show job "$job" | grep -o ' ExitCode=[0-9:]*' | xargs
}

# Trains until it gets the signal $1, and then takes a moment to save.
trainer() {
    cat <<EOF
import signal, time
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.$1])
open("ready", "w").close()
signal.sigwait([signal.$1])
time.sleep(1)
open("results/model", "w").write("saved")
EOF
}

@test "the guide's scripts work as jobs, with an array and with several tasks" {
    prepare_guide
    touch output
    chown -R daemon: .
    for example in example-*; do
        if [[ $(head -1 "$example") != '#!'* ]]; then
            user srun sh -e "$example" >>output
        elif grep -q -e --array "$example"; then
            submit --wait --array=1-6 <"$example"
        elif grep -q -e --nodes "$example"; then
            submit --wait --nodes=1 --ntasks-per-node=3 <"$example"
        else
            submit --wait <"$example"
        fi
    done
    for task in {1..6}; do check_guide "$task"; done
    same "$(count_mounts)" 0
}

@test "a job that is cancelled has time to save" {
    submit_training < <(trainer SIGTERM)
    scancel "$job"
    eventually has_ended
    same "$(sixfs cat results.img model) $(sixfs info --json results.img | jq .clean) $(ls -A results)" "saved true "
}

@test "a job saves at the warning before its time limit" {
    submit_training --time=2 --signal=USR1@90 < <(trainer SIGUSR1)
    eventually has_ended
    same "$(sixfs cat results.img model) $(exit_code)" "saved ExitCode=0:0"
}

@test "a job that is killed keeps every file that it has closed" {
    submit_training <<'EOF'
import itertools, os, signal
signal.signal(signal.SIGTERM, signal.SIG_IGN)
log = os.open("ready", os.O_WRONLY | os.O_CREAT)
for n in itertools.count():
    with open(f"results/{n % 500}.new", "w") as file:
        file.write(f"{n}\n")
    os.rename(file.name, f"results/{n % 500}")
    os.pwrite(log, b"%d\n" % n, 0)
EOF
    scancel "$job"
    eventually has_ended
    last=$(<ready)
    same "$(sixfs cat results.img $((last % 500))) $(sixfs info --json results.img | jq .clean) $(ls -A results)" "$last false "
}

@test "the tasks of a step share one mount for writing, whichever ends first" {
    prepare
    user srun --ntasks=6 sixfs run --shared results.img results -- sh -ec 'stat -c %d results >results/rank$SLURM_PROCID
        until [ $(ls results | wc -l) = 7 ]; do sleep 0.05; done; sleep 0.$SLURM_PROCID; stat -c %d results >>results/rank$SLURM_PROCID'
    same "$(for rank in {0..5}; do sixfs cat results.img "rank$rank"; done | uniq -c | awk '{print $1}')" 12
    same "$(count_mounts) $(ls -A results)" "0 "
}

@test "a step's mount outlives an overlapping step, and writers of two steps take turns" {
    prepare
    submit --wait --ntasks=4 <<'EOF'
#!/bin/sh -e
step() { options=$1; shift; srun --overlap --ntasks=2 sixfs run --shared -o "$options" results.img results -- sh -ec "$@"; }
await() { until [ -e "$1" ]; do sleep 0.05; done; }
step ro 'touch first; until [ -e second0 -a -e second1 ]; do sleep 0.05; done' & first=$!
await first
step ro 'touch second$SLURM_PROCID; until [ -e ended ]; do sleep 0.05; done; cat results/f' &
wait $first
touch ended
wait $!

step rw 'touch writing; until [ -e refused ]; do sleep 0.05; done; sleep 1; touch results/one' &
await writing
step rw true || touch refused
step wait=60 'test -e results/one; touch results/two'
wait $!
EOF
    same "$(grep -c kept output) $(grep -c "another job or step" output) $(sixfs ls results.img | xargs)" "2 2 f one two"
    same "$(count_mounts) $(ls -A results)" "0 "
}

@test "the next job clears the dead mount of one that was killed" {
    prepare
    submit <<<$'#!/bin/sh\nexec srun sixfs run --shared results.img results -- sh -c "trap \'\' TERM; touch ready; sleep 600"'
    eventually test -e ready
    scancel "$job"
    eventually has_ended
    same "$(user srun sixfs run --shared results.img results -- cat results/f) $(count_mounts)" "kept 0"
}
