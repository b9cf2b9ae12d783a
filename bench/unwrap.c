/* What unwrapping adds to a backend's receive path: the agent beside the kernel's own tunnel
 * device. Datagrams go in through a veth pair and end at a socket, all on one CPU. The time for one
 * that came without a tunnel is subtracted. */
#include <err.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <netinet/in.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "dataplane/agent.h"
#include "packets/statistics.h"
#include "support/frame.h"

#define SH "PATH=$PATH:/usr/sbin:/sbin; "

enum {
	ROUNDS = 101,
	BATCH = 64,
	BATCHES = 20,
	PORT = 9
};

enum way {
	PLAIN,
	AGENT,
	KERNEL,
	WAYS
};

static int sink;

/* Each way has a pair of its own, so that they can take turns. */
static int open_pair(enum way way)
{
	struct sockaddr_ll link = { .sll_family = AF_PACKET };
	int fd = socket(AF_PACKET, SOCK_RAW, 0);
	char text[300];

	snprintf(text, sizeof(text),
		 SH "ip link add out%d up type veth peer name in%d address 02:00:00:00:00:02 && "
		    "ip link set in%d up",
		 way, way, way);
	if (fd < 0 || system(text))
		errx(1, "cannot make a veth pair");
	snprintf(text, sizeof(text), "out%d", way);
	link.sll_ifindex = if_nametoindex(text);
	if (bind(fd, (struct sockaddr *)&link, sizeof(link)))
		err(1, "%s", text);
	return fd;
}

static void set_up_host(void)
{
	const struct sockaddr_in any = { AF_INET, htons(PORT) };

	if (unshare(CLONE_NEWNET))
		errx(1, "this benchmark needs root");
	if (system(SH "for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 >$f; done && "
		      "ip link set lo up && ip address add 192.0.2.10/32 dev lo && "
		      "ip address add 10.0.2.21/32 dev lo"))
		errx(1, "cannot set up loopback with `ip`");
	sink = socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK, 0);
	if (sink < 0 || bind(sink, (const struct sockaddr *)&any, sizeof(any)))
		err(1, "cannot listen");
}

static void attach_agent(void)
{
	struct address service;
	struct prefix source;
	struct error error;

	address_parse("192.0.2.10", &service);
	address_parse_prefix("10.0.2.0/24", &source);
	if (agent_attach("bench", "in1", &(struct agent_config){ &service, 1, &source, 1 }, &error))
		errx(1, "%s", error.text);
}

static double time_batch(int fd, struct frame *frame)
{
	struct iovec bytes = { frame->bytes, frame->size };
	struct mmsghdr messages[BATCH];
	struct timespec start, end;

	for (int i = 0; i < BATCH; i++)
		messages[i] = (struct mmsghdr){ .msg_hdr = { .msg_iov = &bytes, .msg_iovlen = 1 } };
	clock_gettime(CLOCK_MONOTONIC, &start);
	if (sendmmsg(fd, messages, BATCH, 0) != BATCH)
		err(1, "cannot send");
	clock_gettime(CLOCK_MONOTONIC, &end);
	for (int i = 0; i < BATCH; i++)
		messages[i].msg_hdr.msg_iovlen = 0;
	if (recvmmsg(sink, messages, BATCH, 0, NULL) != BATCH)
		errx(1, "not every datagram arrived");
	return ((end.tv_sec - start.tv_sec) * 1e9 + (end.tv_nsec - start.tv_nsec)) / BATCH;
}

static double time_way(int fd, struct frame *frame)
{
	double times[BATCHES];

	for (int i = 0; i < BATCHES; i++)
		times[i] = time_batch(fd, frame);
	return quantile(times, BATCHES, 0.5);
}

int main(void)
{
	const struct frame_spec datagram = { .source = "198.51.100.1",
					     .destination = "192.0.2.10",
					     .protocol = FRAME_UDP,
					     .destination_port = PORT,
					     .ip_size = 50 };
	static struct frame plain, wrapped;
	double times[WAYS][ROUNDS];
	int fds[WAYS], ways;

	set_up_host();
	ways = system(SH "(modprobe ipip; ip link set tunl0 up) 2>/dev/null") ? KERNEL : WAYS;
	for (int way = 0; way < ways; way++)
		fds[way] = open_pair(way);
	attach_agent();
	if (system(SH "for i in $(seq 100); do ip -brief link show type veth | grep -qv ' UP ' || "
		      "exit 0; sleep 0.1; done; exit 1"))
		errx(1, "the veth pairs do not come up");
	frame_build(&plain, &datagram);
	frame_build(&wrapped, FRAME_SPEC(.source = "10.0.2.11", .destination = "10.0.2.21",
					 .protocol = FRAME_IPIP, .inner = &datagram));
	for (int round = 0; round < ROUNDS; round++)
		for (int way = 0; way < ways; way++)
			times[way][round] = way ? time_way(fds[way], &wrapped) - times[PLAIN][round]
						: time_way(fds[way], &plain);
	printf("Nanoseconds for a datagram, from a packet socket to a UDP socket\n\n"
	       "Without a tunnel         %6.0f\nIP in IP, the agent      %+6.0f\n",
	       quantile(times[PLAIN], ROUNDS, 0.5), quantile(times[AGENT], ROUNDS, 0.5));
	if (ways == WAYS)
		printf("IP in IP, tunl0          %+6.0f\n", quantile(times[KERNEL], ROUNDS, 0.5));
	else
		puts("IP in IP, tunl0          skipped: this kernel has no ipip module");
	return 0;
}
