#!/usr/bin/env bash
# Run a tiny sweep locally and on a real one-node Slurm, cancel a job there, resume, and compare the results.
# Needs root, Debian's slurm-wlm, munge and iproute2, and a `python` with this package and
# snakemake-executor-plugin-slurm. Usage: cluster/check_slurm.sh
set -euo pipefail

# In namespaces of its own, this Slurm neither sees nor changes the machine's network, hostname or Slurm.
if [[ ${1:-} != --inside ]]; then
    exec unshare --net --uts --mount --propagation private bash "$0" --inside
fi
if [[ -n $(ip -o link show up) ]]; then
    echo "This network is in use. Run the script without arguments." >&2
    exit 2
fi

work=$(mktemp -d)
daemons=()
driver=

stop() {
    local status=$?
    set +e
    [[ -n $driver ]] && kill "$driver" && wait "$driver"
    if ((${#daemons[@]} == 3)); then
        timeout -k 2 10 squeue -h -o %i | xargs -r timeout -k 2 10 scancel
        for _ in {1..40}; do [[ -z $(timeout -k 2 5 squeue -h) ]] && break || sleep 1; done
    fi
    for pid in "${daemons[@]}"; do kill "$pid" && wait "$pid"; done
    if ((status == 0)); then rm -rf "$work"; else echo "Failed. The logs are in $work" >&2; fi
    exit "$status"
}
trap stop EXIT
trap 'exit 143' INT TERM

fail() { echo "$1" >&2; exit 1; }

await() { # seconds, command
    local deadline=$((SECONDS + $1))
    until "${@:2}"; do
        ((SECONDS < deadline)) || fail "Gave up waiting for: ${*:2}"
        sleep 0.5
    done
}

node_is_idle() { [[ $(sinfo -h -o %t 2>/dev/null) == idle ]]; }
find_running_job() { job=$(squeue -h -t RUNNING -o %i) && [[ -n $job ]]; }

start_slurm() {
    hostname localhost
    ip link set lo up
    ip address add 127.0.0.2/8 dev lo # with only 127.0.0.1, Slurm resolves no address at all
    mkdir "$work"/{etc,state,spool}
    (umask 077 && head -c 1024 /dev/urandom >"$work/munge.key")
    cat >"$work/etc/slurm.conf" <<END
ClusterName=check
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SlurmdParameters=config_overrides
KillWait=5
NodeName=localhost NodeAddr=127.0.0.1 CPUs=1 RealMemory=8000
PartitionName=main Nodes=localhost Default=YES State=UP
END
    # The plugin removes SLURM_CONF from a job's environment, so the file must be in Slurm's default place.
    mount --bind "$work/etc" /etc/slurm
    unset SLURM_CONF
    munged -F -f --socket "$work/munge.socket" --key-file "$work/munge.key" --pid-file "$work/munged.pid" \
        --seed-file "$work/munge.seed" &>"$work/munged.log" &
    daemons=($!)
    await 20 test -S "$work/munge.socket"
    # Listed last first, which is the order to stop them in.
    slurmctld -D &>"$work/slurmctld.log" &
    daemons=($! "${daemons[@]}")
    slurmd -D -N localhost &>"$work/slurmd.log" &
    daemons=($! "${daemons[@]}")
    await 60 node_is_idle
}

write_project() {
    mkdir "$1"
    printf 'load\n100\n50\n' >"$1/load.csv"
    cat >"$1/study.yaml" <<END
profiles: load.csv
technologies: {dg: {kind: dispatchable, capex_per_kw: 100, cost_per_kwh: 0.3}}
END
    cat >"$1/config.yaml" <<END
run: [peaks]
scenarios: {site: {study: study.yaml}}
sweeps: {peaks: {scenario: site, over: {peak_load_kw: [100, 200]}}}
END
}

submitted() { grep -c 'has been submitted with SLURM jobid' "$1"; }

cd "$work"
snakefile=$(python -c 'from pypsa_mgplan.workflow import SNAKEFILE; print(SNAKEFILE)')
profile=$(python -c 'from pypsa_mgplan.workflow import SLURM_PROFILE; print(SLURM_PROFILE)')
snakemake=(timeout -k 10 600 python -m snakemake --snakefile "$snakefile" --configfile config.yaml)
# This Slurm keeps no accounts, so `sacct`, the plugin's first choice, would never report a job as done.
on_slurm=("${snakemake[@]}" --profile "$profile" --slurm-status-command squeue --slurm-no-account
    --slurm-init-seconds-before-status-checks 2 --seconds-between-status-checks 2)
write_project local
write_project slurm
start_slurm
echo "Started $(sinfo --version)"

cd "$work/slurm"
"${on_slurm[@]}" &>"$work/first.log" &
driver=$!
await 120 find_running_job
scancel "$job"
wait "$driver" && driver= && fail "The workflow passed, though job $job was cancelled."
driver=
finished=(results/peaks/*/outcome.json)
[[ ${#finished[@]} == 1 && -f ${finished[0]} ]] || fail "One of the two points should have finished."
written=$(stat -c %y "${finished[0]}")
echo "Cancelled job $job of $(submitted "$work/first.log"); the other finished"

"${on_slurm[@]}" &>"$work/second.log" &
driver=$!
wait "$driver"
driver=
[[ $(submitted "$work/second.log") == 1 ]] || fail "The rerun should have submitted one job."
[[ $(stat -c %y "${finished[0]}") == "$written" ]] || fail "The rerun planned a finished point again."
echo "The rerun submitted only the cancelled point"

cd "$work/local"
"${snakemake[@]}" --cores 1 &>"$work/local.log"
for file in comparison.csv {100,200}/{assets.csv,outcome.json}; do
    cmp "$work"/{local,slurm}/results/peaks/"$file"
done
echo "Slurm and the local run gave the same results"
