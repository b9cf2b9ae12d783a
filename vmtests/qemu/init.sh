#!/sbin/bash
# The guest's first process. It reads scripts from the host, each ended by a zero byte, and answers
# with the standard output, the standard error and the exit status, each ended likewise.
# The shell is bash because busybox's own would prefer its `ip` to the real one.
set -e
export PATH=/sbin:/bin RINGLB_PIN_DIR=/bpf/ringlb

busybox mkdir -p /bin /bpf /dev /etc /proc /run /sys /tmp /var
/sbin/busybox --install -s /bin
ln -s /run /var/run
ln -sf /sbin/bash /bin/sh
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
# `ip netns exec` mounts /sys afresh, and would hide a bpffs there.
mount -t bpf bpf /bpf
modprobe --all virtio_pci virtio_console virtio_net
ip link set lo up

until [[ -e /dev/vport0p1 ]]; do sleep 0.05; done
exec 3<>/dev/vport0p1
set +e
printf 'ready\0' >&3
while IFS= read -r -d '' script <&3; do
	(
		set -e -o pipefail
		eval "$script"
	) </dev/null >/tmp/stdout 2>/tmp/stderr 3>&-
	status=$?
	printf '%s\0' "$(</tmp/stdout)" "$(</tmp/stderr)" "$status" >&3
done
poweroff -f
