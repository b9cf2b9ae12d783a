#include "dataplane/send_failures.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "dataplane/bpf_support.h"

#include "send_failures.skel.h"

struct send_failures {
	struct send_failures_bpf *object;
	uint32_t namespace;
};

static int start(struct send_failures *failures, struct error *err)
{
	struct stat namespace;
	int result;

	if (stat("/proc/thread-self/ns/net", &namespace))
		return error_system(err, -errno, "cannot read /proc/thread-self/ns/net");
	failures->namespace = namespace.st_ino;
	bpf_quieten();
	failures->object = send_failures_bpf__open();
	if (!failures->object)
		return error_system(err, -errno, "cannot open the BPF program for tracepoints");
	result = send_failures_bpf__load(failures->object)
			 ?: send_failures_bpf__attach(failures->object);
	return result ? error_system(err, result, "cannot use the kernel's XDP tracepoints") : 0;
}

int send_failures_open(struct send_failures **out, struct error *err)
{
	struct send_failures *failures = calloc(1, sizeof(*failures));
	int result = failures ? start(failures, err)
			      : error_system(err, -ENOMEM, "cannot count failed sends");

	if (result)
		send_failures_close(failures);
	else
		*out = failures;
	return result;
}

void send_failures_close(struct send_failures *failures)
{
	if (failures)
		send_failures_bpf__destroy(failures->object);
	free(failures);
}

static bool lists(const struct ingress_mac *macs, size_t count, uint32_t ifindex)
{
	for (size_t i = 0; i < count; i++)
		if (macs[i].ifindex == ifindex)
			return true;
	return false;
}

void send_failures_follow(struct send_failures *failures, const struct ingress_mac *macs,
			  size_t count)
{
	int devices = bpf_map__fd(failures->object->maps.devices);
	uint32_t ifindex, next;
	bool more = !bpf_map_get_next_key(devices, NULL, &next);

	while (more) {
		ifindex = next;
		more = !bpf_map_get_next_key(devices, &ifindex, &next);
		if (!lists(macs, count, ifindex))
			bpf_map_delete_elem(devices, &ifindex);
	}
	for (size_t i = 0; i < count; i++)
		if (!i || macs[i].ifindex != macs[i - 1].ifindex)
			bpf_map_update_elem(devices, &macs[i].ifindex, &failures->namespace,
					    BPF_NOEXIST);
}

uint64_t send_failures_take(struct send_failures *failures)
{
	return __atomic_exchange_n(&failures->object->bss->failures, 0, __ATOMIC_RELAXED);
}
