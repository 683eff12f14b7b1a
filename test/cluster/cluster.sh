#!/usr/bin/env bash
# Runs a real one-node Kubernetes until its standard input is closed. All its processes end with it.
#
# Usage: cluster.sh FOLDER
#
# The cluster has its own network, mount, PID and cgroup namespaces. It has no route out, its pods stay below the
# caller's cgroups, and it can change no kernel setting of the machine. It keeps its files and logs in FOLDER.
set -euo pipefail
folder=$(realpath "$1")

readonly NODE_IP=10.240.0.1
readonly POD_RANGE=10.244.0.0/24
# The name is unique, so that two clusters on one machine do not remove each other's cgroups.
cgroup=$(basename "$folder")

# Cgroups outlive the namespace that made them.
remove_cgroups() {
  find /sys/fs/cgroup -depth -type d \( -name "$cgroup" -o -path "*/$cgroup/*" \) -delete
}

if [[ ${2:-} != --inside ]]; then
  trap remove_cgroups EXIT
  # When the first process of a PID namespace exits, the kernel ends all the others.
  unshare --net --mount --uts --ipc --cgroup --pid --fork --kill-child "$0" "$folder" --inside
  exit
fi

isolate() {
  # Until /proc is mounted again, it shows the id that this process has outside, which nsenter needs.
  local outer_pid hierarchies path options setting file resolver
  read -r outer_pid _ </proc/self/stat
  echo "$outer_pid" >pid
  mount -t proc proc /proc
  mount --make-rshared /
  hostname node

  # Mounted again in this cgroup namespace, each hierarchy has the caller's cgroup as its root.
  hierarchies=$(awk '$3 == "cgroup" { print $2, $4 }' /proc/mounts)
  if [[ -n $hierarchies ]]; then
    mount -t tmpfs tmpfs /sys/fs/cgroup
    while read -r path options; do
      mkdir -p "$path"
      mount -t cgroup -o "$options" cgroup "$path"
      mkdir "$path/$cgroup"
    done <<<"$hierarchies"
    # A new cpuset has no CPUs and no memory.
    for file in cpuset.cpus cpuset.mems; do cat "/sys/fs/cgroup/cpuset/$file" >"/sys/fs/cgroup/cpuset/$cgroup/$file"; done
  else
    mount -t cgroup2 cgroup2 /sys/fs/cgroup
    mkdir "/sys/fs/cgroup/$cgroup"
  fi

  for path in /proc/sys/vm /proc/sys/kernel /proc/sys/fs; do mount --bind -o ro "$path" "$path"; done
  # The kubelet insists on these three settings, so it is shown plain files with the values that it wants.
  for setting in vm/overcommit_memory=1 kernel/panic=10 kernel/panic_on_oops=1; do
    file=$(basename "${setting%=*}")
    echo "${setting#*=}" >"$file"
    mount --bind "$file" "/proc/sys/${setting%=*}"
  done

  # The tests run in this namespace too, and find Services by name.
  printf 'nameserver %s\nsearch cluster.local\noptions ndots:5\n' $NODE_IP >resolv.conf
  resolver=$(realpath /etc/resolv.conf)
  for path in /run /var/log /var/lib; do
    mkdir -p "private$path"
    mount --bind "private$path" "$path"
  done
  # With systemd-resolved, the file is in /run, which is now empty.
  [[ -e $resolver ]] || install -D /dev/null "$resolver"
  mount --bind resolv.conf "$resolver"

  # The default route leads to a bridge with nothing on it.
  ip link set lo up
  ip link add eth0 type bridge
  ip address add $NODE_IP/24 dev eth0
  ip link set eth0 up
  ip route add default dev eth0
}

configure() {
  local token
  token=$(openssl rand -hex 16)
  echo "$token,admin,1,system:masters" >tokens.csv
  openssl genrsa -out accounts.key 2048 2>/dev/null
  cat >kubeconfig <<YAML
apiVersion: v1
kind: Config
current-context: test
contexts: [{ name: test, context: { cluster: test, user: admin } }]
clusters: [{ name: test, cluster: { server: "https://$NODE_IP:6443", certificate-authority: $folder/certs/apiserver.crt } }]
users: [{ name: admin, user: { token: "$token" } }]
YAML
  mkdir cni
  cat >cni/pods.conflist <<JSON
{
  "cniVersion": "0.4.0",
  "name": "pods",
  "plugins": [{
    "type": "bridge", "bridge": "pods", "isGateway": true, "hairpinMode": true,
    "ipam": { "type": "host-local", "subnet": "$POD_RANGE", "routes": [{ "dst": "0.0.0.0/0" }] }
  }]
}
JSON
  cat >containerd.toml <<TOML
version = 2
[plugins."io.containerd.internal.v1.opt"]
path = "$folder/opt"
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "localhost/pause:1"
restrict_oom_score_adj = true
disable_apparmor = true
disable_hugetlb_controller = true
cni = { bin_dir = "/usr/lib/cni", conf_dir = "$folder/cni" }
TOML
  cat >kubelet.yaml <<YAML
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
cgroupDriver: cgroupfs
cgroupRoot: /$cgroup
failSwapOn: false
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
volumePluginDir: $folder/volume-plugins
authentication: { anonymous: { enabled: true }, webhook: { enabled: false } }
authorization: { mode: AlwaysAllow }
evictionHard: { memory.available: 0%, nodefs.available: 0%, imagefs.available: 0% }
imageGCHighThresholdPercent: 100
# A changed Secret or ConfigMap reaches a pod within this time. The default is a minute.
syncFrequency: 5s
clusterDNS: [$NODE_IP]
clusterDomain: cluster.local
resolvConf: ""
YAML
  cat >Corefile <<CONFIG
. {
  bind $NODE_IP
  kubernetes cluster.local {
    kubeconfig $folder/kubeconfig
  }
}
CONFIG
}

start() {
  export KUBECONFIG=$folder/kubeconfig KUBECACHEDIR=$folder/cache
  etcd --data-dir etcd --unsafe-no-fsync \
    --listen-client-urls http://127.0.0.1:2379 --advertise-client-urls http://127.0.0.1:2379 &>etcd.log &
  containerd --config containerd.toml &>containerd.log &
  kube-apiserver --etcd-servers http://127.0.0.1:2379 --cert-dir certs --token-auth-file tokens.csv \
    --authorization-mode RBAC --advertise-address $NODE_IP --service-cluster-ip-range 10.96.0.0/24 \
    --kubelet-preferred-address-types InternalIP --service-account-issuer https://kubernetes.default.svc.cluster.local \
    --service-account-key-file accounts.key --service-account-signing-key-file accounts.key &>apiserver.log &
  until kubectl get --raw /readyz &>readyz.log; do
    ((SECONDS < 180)) || { tail apiserver.log readyz.log >&2 && exit 1; }
    sleep 1
  done
  kube-controller-manager --kubeconfig kubeconfig --leader-elect=false --secure-port 0 \
    --flex-volume-plugin-dir volume-plugins \
    --service-account-private-key-file accounts.key --root-ca-file certs/apiserver.crt &>controllers.log &
  kube-scheduler --kubeconfig kubeconfig --leader-elect=false --secure-port 0 &>scheduler.log &
  kubelet --kubeconfig kubeconfig --config kubelet.yaml --node-ip $NODE_IP &>kubelet.log &
  # The zeros keep it from changing the machine's conntrack settings.
  kube-proxy --kubeconfig kubeconfig --cluster-cidr $POD_RANGE --conntrack-max-per-core 0 \
    --conntrack-tcp-timeout-established 0 --conntrack-tcp-timeout-close-wait 0 &>proxy.log &
  coredns -conf Corefile &>coredns.log &
  kubectl wait --for=create node/node --timeout=180s >/dev/null
  kubectl wait --for=condition=Ready node/node --timeout=180s >/dev/null
}

cd "$folder"
isolate
configure
start
echo 'the cluster is up'
cat >/dev/null
