/* `wire OBJECT IFACE tcp|udp|echo CLIENT SERVICE FLOWS SECONDS`: sends 64-byte frames out of a veth
 * as fast as one CPU can, counts those that come back, and prints the result as JSON. `echo` is UDP
 * that the backends answer. */
#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <err.h>
#include <errno.h>
#include <linux/if_packet.h>
#include <net/ethernet.h>
#include <net/if.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "support/frame.h"
#include "wire.h"

enum {
	FRAME_SIZE = 64,
	SERVICE_PORT = 80,
	FIRST_PORT = 1024,
	MAX_FLOWS = 60000,
	BATCH = 500
};

struct wire {
	int socket, counts;
	bool answers;
	size_t flows, sent;
	uint8_t frames[MAX_FLOWS][FRAME_SIZE];
	struct iovec pieces[MAX_FLOWS];
	struct mmsghdr messages[MAX_FLOWS];
};

static double seconds_now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

static void stay_on_this_cpu(void)
{
	cpu_set_t cpus;

	CPU_ZERO(&cpus);
	CPU_SET(sched_getcpu(), &cpus);
	if (sched_setaffinity(0, sizeof(cpus), &cpus))
		err(EXIT_FAILURE, "cannot keep to one CPU");
}

static void attach_sink(struct wire *wire, const char *path, int ifindex)
{
	struct bpf_object *object = bpf_object__open(path);

	if (!object || bpf_object__load(object) ||
	    !bpf_program__attach_xdp(bpf_object__find_program_by_name(object, "sink"), ifindex))
		err(EXIT_FAILURE, "cannot attach %s", path);
	wire->counts = bpf_object__find_map_fd_by_name(object, ".bss");
}

static void open_socket(struct wire *wire, int ifindex)
{
	const struct sockaddr_ll address = { .sll_family = AF_PACKET, .sll_ifindex = ifindex };

	wire->socket = socket(AF_PACKET, SOCK_RAW, 0);
	if (wire->socket < 0 ||
	    setsockopt(wire->socket, SOL_PACKET, PACKET_QDISC_BYPASS, &(int){ 1 }, sizeof(int)) ||
	    bind(wire->socket, (const struct sockaddr *)&address, sizeof(address)))
		err(EXIT_FAILURE, "cannot open a packet socket");
}

static void write_frames(struct wire *wire, struct frame_spec spec)
{
	static struct frame frame;

	for (size_t i = 0; i < wire->flows; i++) {
		spec.source_port = FIRST_PORT + i;
		memcpy(wire->frames[i], frame_build(&frame, &spec)->bytes, FRAME_SIZE);
		wire->pieces[i] = (struct iovec){ wire->frames[i], FRAME_SIZE };
		wire->messages[i].msg_hdr =
			(struct msghdr){ .msg_iov = &wire->pieces[i], .msg_iovlen = 1 };
	}
}

static void send_each_flow(struct wire *wire)
{
	for (size_t next = 0; next < wire->flows;) {
		size_t left = wire->flows - next;
		int count = sendmmsg(wire->socket, &wire->messages[next],
				     left < BATCH ? left : BATCH, 0);

		if (count < 0 && errno != ENOBUFS)
			err(EXIT_FAILURE, "cannot send");
		next += count < 0 ? 0 : count;
	}
	wire->sent += wire->flows;
}

/* Sends for at least this long, with the counts starting from 0. Returns the time taken. */
static double send_for(struct wire *wire, double seconds)
{
	double start = seconds_now();

	wire->sent = 0;
	if (bpf_map_update_elem(wire->counts, &(int){ 0 },
				&(struct wire_counts){ .answers = wire->answers }, BPF_ANY))
		err(EXIT_FAILURE, "cannot clear the counts");
	do
		send_each_flow(wire);
	while (seconds_now() - start < seconds);
	return seconds_now() - start;
}

static void report(const struct wire *wire, double seconds)
{
	struct wire_counts counts;

	if (bpf_map_lookup_elem(wire->counts, &(int){ 0 }, &counts))
		err(EXIT_FAILURE, "cannot read the counts");
	printf("{\"seconds\": %f, \"sent\": %zu, \"returned\": %llu, \"received\": [", seconds,
	       wire->sent, counts.returned);
	for (int i = 0; i < WIRE_BACKENDS; i++)
		printf("%s%llu", i ? ", " : "", counts.received[i]);
	puts("]}");
}

int main(int argc, char **argv)
{
	static struct wire wire;
	int ifindex;

	if (argc != 8)
		errx(2, "usage: wire OBJECT IFACE tcp|udp|echo CLIENT SERVICE FLOWS SECONDS");
	ifindex = (int)if_nametoindex(argv[2]);
	wire.flows = strtoul(argv[6], NULL, 10);
	if (!ifindex || !wire.flows || wire.flows > MAX_FLOWS)
		errx(2, "IFACE must exist, and FLOWS be 1 to %d", MAX_FLOWS);
	wire.answers = !strcmp(argv[3], "echo");
	stay_on_this_cpu();
	attach_sink(&wire, argv[1], ifindex);
	open_socket(&wire, ifindex);
	write_frames(&wire, (struct frame_spec){ .source = argv[4],
						 .destination = argv[5],
						 .destination_port = SERVICE_PORT,
						 .protocol = strcmp(argv[3], "tcp") ? FRAME_UDP
										    : FRAME_TCP,
						 .ip_size = FRAME_SIZE - ETHER_HDR_LEN });
	send_for(&wire, 0); /* so that every flow is known */
	report(&wire, send_for(&wire, strtod(argv[7], NULL)));
	return 0;
}
