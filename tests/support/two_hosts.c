#include "support/two_hosts.h"

#include <fcntl.h>
#include <sched.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

struct event_base *two_hosts_loop;
static int namespaces[2];

static void enter(enum host host)
{
	assert_int_equal(setns(namespaces[host], CLONE_NEWNET), 0);
}

bool two_hosts_try(enum host host, const char *command)
{
	char *script;
	int status;

	assert_true(asprintf(&script, "set -e; PATH=$PATH:/usr/sbin:/sbin; %s", command) > 0);
	enter(host);
	status = system(script);
	enter(NEAR);
	free(script);
	return !status;
}

void two_hosts_run(enum host host, const char *format, ...)
{
	char command[2048];
	va_list args;

	va_start(args, format);
	vsnprintf(command, sizeof(command), format, args);
	va_end(args);
	if (!two_hosts_try(host, command))
		fail_msg("failed: %s", command);
}

void two_hosts_add_link(const char *name)
{
	two_hosts_run(NEAR, "ip link add %s up type veth peer name %s netns /proc/%d/fd/%d", name,
		      name, getpid(), namespaces[FAR]);
	/* The kernel may put off a new link's first frames, unless asked for its state. */
	two_hosts_run(FAR, "ip link set %s up; ip link show %s >/dev/null", name, name);
	two_hosts_run(NEAR, "ip link show %s >/dev/null", name);
}

/* The kernel takes up an IPv6 address in the background, even without duplicate detection. */
void two_hosts_add_addresses(enum host host, const char *device, const char *ipv4, const char *ipv6)
{
	two_hosts_run(host,
		      "ip address add %s dev %s; ip address add %s dev %s nodad; a=%s; "
		      "for i in $(seq 999); do ip -6 route show table local | "
		      "grep -q \"^local ${a%%/*} \" && exit; sleep 0.01; done; false",
		      ipv4, device, ipv6, device, ipv6);
}

void two_hosts_open(void)
{
	for (int host = FAR; host >= NEAR; host--) {
		if (unshare(CLONE_NEWNET))
			skip();
		namespaces[host] = open("/proc/self/ns/net", O_RDONLY | O_CLOEXEC);
	}
	two_hosts_loop = event_base_new();
	for (int host = NEAR; host <= FAR; host++)
		two_hosts_run(host, "ip link set lo up; cd /proc/sys/net; echo 0 | tee >/dev/null "
				    "ipv4/ip_forward ipv4/conf/*/rp_filter ipv6/conf/*/accept_dad");
	two_hosts_add_link("eth0");
	two_hosts_run(NEAR, "ip link set eth0 address 02:00:00:00:00:11");
	two_hosts_run(FAR, "ip link set eth0 address 02:00:00:00:00:21");
	two_hosts_add_addresses(NEAR, "eth0", "10.0.2.11/24", "2001:db8:2::11/64");
	two_hosts_add_addresses(FAR, "eth0", "10.0.2.21/24", "2001:db8:2::21/64");
	two_hosts_add_addresses(FAR, "eth0", "10.0.2.22/24", "2001:db8:2::22/64");
}

void two_hosts_close(void)
{
	if (!two_hosts_loop)
		return;
	event_base_free(two_hosts_loop);
	two_hosts_loop = NULL;
	close(namespaces[NEAR]);
	close(namespaces[FAR]);
}

int two_hosts_serve(const char *address, int type, uint16_t port)
{
	struct sockaddr_storage local;
	struct address parsed;
	int fd, on = 1;
	socklen_t size;

	assert_int_equal(address_parse(address, &parsed), 0);
	size = address_to_socket(&parsed, port, &local);
	enter(FAR);
	fd = socket(parsed.family, type | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	enter(NEAR);
	setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on));
	assert_int_equal(bind(fd, (struct sockaddr *)&local, size), 0);
	if (type == SOCK_STREAM)
		assert_int_equal(listen(fd, SOMAXCONN), 0);
	return fd;
}

struct config *two_hosts_config(const char *yaml)
{
	struct config *config;
	struct error err;

	if (config_parse("test", yaml, strlen(yaml), &config, &err))
		fail_msg("%s in %s", err.text, yaml);
	return config;
}

void two_hosts_spin(int milliseconds)
{
	struct timeval delay = { milliseconds / 1000, milliseconds % 1000 * 1000 };

	event_base_loopexit(two_hosts_loop, &delay);
	event_base_dispatch(two_hosts_loop);
}
