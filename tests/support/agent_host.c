#include "support/agent_host.h"

#include <assert.h>
#include <err.h>
#include <linux/filter.h>
#include <netinet/tcp.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "dataplane/agent_program.h"
#include "dataplane/bpf_support.h"
#include "gue.h"

const struct agent_network agent_networks[2] = {
	{ "198.51.100.1",
	  "192.0.2.10",
	  "192.0.2.11",
	  "10.0.2.11",
	  "10.0.2.21",
	  { "10.0.2.22", "10.0.2.23", "10.0.3.0", "10.0.3.255" },
	  "10.0.4.0" },
	{ "2001:db8:1::2",
	  "2001:db8:ffff::10",
	  "2001:db8:ffff::11",
	  "2001:db8:2::11",
	  "2001:db8:2::21",
	  { "2001:db8:2::22", "2001:db8:2:1::21", "2001:db8:3::21", "2001:db8:3:ffff::" },
	  "2001:db8:4::" },
};

const uint8_t agent_mac[6];

static int must(int result, const char *what)
{
	if (result < 0)
		err(EXIT_FAILURE, "%s", what);
	return result;
}

#define MUST(call) must(call, #call)

static void set_option(int fd, int level, int name, int value)
{
	MUST(setsockopt(fd, level, name, &value, sizeof(value)));
}

bool agent_host_enter(void)
{
	struct error ignored;

	if (bpf_require_privilege(&ignored) || unshare(CLONE_NEWNET))
		return false;
	if (system("PATH=$PATH:/usr/sbin:/sbin; ip link set lo up && "
		   "ip route add local 0.0.0.0/0 dev lo && ip route add local 2001:db8::/32 dev "
		   "lo"))
		errx(EXIT_FAILURE, "cannot set up loopback with `ip`");
	return true;
}

int agent_host_load(int previous)
{
	struct address addresses[2];
	struct prefix sources[2];
	struct agent_config config = { addresses, 2, sources, 2, { GUE_DEFAULT_PORT, 7000 }, 2 };
	struct error error;
	int program;

	MUST(address_parse(agent_networks[0].service, &addresses[0]));
	MUST(address_parse(agent_networks[1].service, &addresses[1]));
	MUST(address_parse_prefix("10.0.2.0/23", &sources[0]));
	MUST(address_parse_prefix("2001:db8:2::/47", &sources[1]));
	program = agent_program_load(&config, previous, &error);
	if (program < 0)
		errx(EXIT_FAILURE, "%s", error.text);
	return program;
}

static int bound_socket(const char *text, uint16_t *port)
{
	struct sockaddr_storage local;
	struct address address;
	socklen_t size;
	int fd;

	MUST(address_parse(text, &address));
	size = address_to_socket(&address, 0, &local);
	fd = MUST(socket(address.family, SOCK_STREAM, 0));
	set_option(fd, IPPROTO_IP, IP_FREEBIND, 1);
	MUST(bind(fd, (struct sockaddr *)&local, size));
	MUST(getsockname(fd, (struct sockaddr *)&local, &size));
	*port = ntohs(((struct sockaddr_in *)&local)->sin_port);
	return fd;
}

static void hear_only_syns(int listener)
{
	struct sock_filter code[] = {
		BPF_STMT(BPF_LD | BPF_B | BPF_ABS, 13),
		BPF_JUMP(BPF_JMP | BPF_JSET | BPF_K, FRAME_SYN, 0, 1),
		BPF_STMT(BPF_RET | BPF_K, UINT32_MAX),
		BPF_STMT(BPF_RET | BPF_K, 0),
	};
	struct sock_fprog filter = { sizeof(code) / sizeof(*code), code };

	MUST(setsockopt(listener, SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof(filter)));
}

static void force_cookies(bool always)
{
	FILE *setting = fopen("/proc/sys/net/ipv4/tcp_syncookies", "w");

	if (!setting || fputs(always ? "2" : "1", setting) < 0 || fclose(setting))
		err(EXIT_FAILURE, "tcp_syncookies");
}

static uint32_t next_sequence(int fd, int queue)
{
	uint32_t sequence;

	set_option(fd, IPPROTO_TCP, TCP_REPAIR, TCP_REPAIR_ON);
	set_option(fd, IPPROTO_TCP, TCP_REPAIR_QUEUE, queue);
	MUST(getsockopt(fd, IPPROTO_TCP, TCP_QUEUE_SEQ, &sequence,
			&(socklen_t){ sizeof(sequence) }));
	set_option(fd, IPPROTO_TCP, TCP_REPAIR, TCP_REPAIR_OFF_NO_WP);
	return sequence;
}

struct agent_connection agent_host_connect(const struct agent_network *network,
					   enum agent_handshake stage)
{
	struct agent_connection made = {
		.server = -1,
		.segment = { .source = network->client, .destination = network->service },
	};
	struct sockaddr_storage remote;
	struct address service;
	socklen_t size;

	force_cookies(stage == AGENT_COOKIE_SENT);
	made.listener = bound_socket("::", &made.segment.destination_port);
	made.client = bound_socket(network->client, &made.segment.source_port);
	if (stage != AGENT_ESTABLISHED)
		hear_only_syns(made.listener);
	MUST(listen(made.listener, 8));
	MUST(address_parse(network->service, &service));
	size = address_to_socket(&service, made.segment.destination_port, &remote);
	MUST(connect(made.client, (struct sockaddr *)&remote, size));
	if (stage == AGENT_ESTABLISHED)
		made.server = MUST(accept(made.listener, NULL, NULL));
	made.segment.sequence = next_sequence(made.client, TCP_SEND_QUEUE);
	made.segment.acknowledgement = next_sequence(made.client, TCP_RECV_QUEUE);
	return made;
}

void agent_host_disconnect(struct agent_connection *connection)
{
	if (connection->server >= 0)
		close(connection->server);
	close(connection->client);
	close(connection->listener);
}

struct frame_spec agent_tunnel(const struct agent_network *network, enum frame_protocol protocol,
			       size_t hops, const struct frame_spec *inner)
{
	struct frame_spec spec = {
		.destination_mac = agent_mac,
		.source = network->balancer,
		.destination = network->self,
		.protocol = protocol,
		.source_port = 50000,
		.destination_port = GUE_DEFAULT_PORT,
		.inner = inner,
	};

	assert(hops <= GUE_MAX_HOPS);
	for (size_t i = 0; i < hops; i++)
		spec.hops[i] = network->hops[i];
	return spec;
}
