#!/usr/bin/env bash
# Runs the tests in tests/slurm under a real Slurm, which has one node and lives in namespaces of its own.
# Needs root. The arguments go to bats.
# shellcheck source=scripts/common.sh
source "$(dirname "$0")/common.sh"

if [[ -z ${IN_NAMESPACE:-} ]]; then
    ((EUID == 0)) || die "needs root"
    need slurmctld:slurmctld slurmd:slurmd slurm-client:sbatch munge:munged iproute2:ip bats:bats jq:jq \
        python3-venv:/usr/share/python-wheels
    build
    # When this script ends, so does every process of the cluster.
    IN_NAMESPACE=1 exec unshare --mount --net --uts --pid --fork --kill-child --mount-proc scripts/slurm.sh "$@"
fi

state=/run/cluster
mount -t tmpfs -o dev,mode=755 none /run
mkdir -p /run/munge $state/{bin,controller,node}
# Jobs run as an ordinary user, who needs FUSE and the commands.
mknod -m 666 $state/fuse c 10 229
mount --bind $state/fuse /dev/fuse
cp "$target"/release/{sixfs,mkfs-sixfs} $state/bin
export JOB_PATH=$state/bin:/usr/bin:/bin SLURM_CONF=$state/slurm.conf

# Slurm looks up addresses only on a machine that has one besides 127.0.0.1.
hostname node
ip link set lo up
ip address add 192.0.2.1/32 dev lo

cat >$SLURM_CONF <<EOF
ClusterName=test
SlurmctldHost=node(127.0.0.1)
NodeName=node NodeAddr=127.0.0.1 CPUs=8
PartitionName=main Nodes=node Default=YES
# The node claims more processors than the machine may have, and jobs share it.
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SchedulerParameters=batch_sched_delay=0
KillWait=5
MpiDefault=none
ProctrackType=proctrack/linuxproc
StateSaveLocation=$state/controller
SlurmctldLogFile=$state/controller.log
SlurmdSpoolDir=$state/node
SlurmdLogFile=$state/node.log
EOF

# A site's Slurm finds all of a step's processes by their cgroup. This one goes by descent, which does the
# same if the step's own daemon is a subreaper.
cc -D_GNU_SOURCE -shared -fPIC -x c -o $state/subreaper.so - <<'EOF'
#include <errno.h>
#include <string.h>
#include <sys/prctl.h>

static void __attribute__((constructor)) become_subreaper(void) {
    if (strstr(program_invocation_name, "slurmstepd")) prctl(PR_SET_CHILD_SUBREAPER, 1);
}
EOF

(umask 077 && head -c 256 /dev/urandom >$state/munge.key)
munged --origin 127.0.0.1 --force --key-file $state/munge.key --seed-file $state/munge.seed --log-file $state/munge.log
slurmctld
LD_PRELOAD=$state/subreaper.so slurmd
until [[ $(sinfo --noheader --format %T) == idle ]]; do
    ((SECONDS < 60)) || die "Slurm has not started: $(tail $state/*.log)"
    sleep 0.2
done
bats --timing --print-output-on-failure "$@" tests/slurm
