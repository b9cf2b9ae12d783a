/* Counts the frames that the balancer has sent and the kernel or a driver has then dropped. Only
 * tracepoints tell of those. Their arguments come as an array, the receiving device first. */
#include <linux/bpf.h>

#include <bpf/bpf_core_read.h>
#include <bpf/bpf_helpers.h>

/* As much of the kernel's types as is read. libbpf finds the offsets. */
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct ns_common {
	unsigned int inum;
};

struct net {
	struct ns_common ns;
};

typedef struct {
	struct net *net;
} possible_net_t;

struct net_device {
	int ifindex;
	possible_net_t nd_net;
};
#pragma clang attribute pop

/* The devices that the balancer receives on, by index; the value is their namespace's inode. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 1024);
	__type(key, __u32);
	__type(value, __u32);
} devices SEC(".maps");

__u64 failures;

static __always_inline int count(__u64 argument, int frames)
{
	const struct net_device *device = (const void *)argument;
	const __u32 *namespace;
	__u32 ifindex;

	if (frames <= 0)
		return 0;
	ifindex = BPF_CORE_READ(device, ifindex);
	namespace = bpf_map_lookup_elem(&devices, &ifindex);
	if (namespace && *namespace == BPF_CORE_READ(device, nd_net.net, ns.inum))
		__sync_fetch_and_add(&failures, frames);
	return 0;
}

SEC("raw_tp/xdp_redirect_err")
int on_redirect(const __u64 *arguments)
{
	return count(arguments[0], 1);
}

/* Redirected frames are queued, and given to the other device's driver several at once. */
SEC("raw_tp/xdp_devmap_xmit")
int on_flush(const __u64 *arguments)
{
	return count(arguments[0], arguments[3]);
}

/* Some drivers tell of a failed redirect here a second time. */
SEC("raw_tp/xdp_exception")
int on_exception(const __u64 *arguments)
{
	return count(arguments[0], (__u32)arguments[2] == XDP_TX);
}

/* This is veth's XDP_TX. */
SEC("raw_tp/xdp_bulk_tx")
int on_bulk(const __u64 *arguments)
{
	return count(arguments[0], arguments[2]);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
