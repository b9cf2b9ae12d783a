/* Sees to what the program cannot do for a packet on its way to a backend: it learns of narrow
 * hops, sends in pieces what is too big, and counts what the kernel has failed to send. */
#include "daemon/parts/path.h"

#include <linux/if_packet.h>
#include <netinet/in.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/metrics/exposition.h"
#include "dataplane/send_failures.h"
#include "lib/clock.h"
#include "lib/item_set.h"
#include "lib/log.h"
#include "net/path_mtus.h"

enum {
	PIECES_A_TURN = 64,
	SEND_BUFFER = 1 << 20,
	WARNING_MS = 60000
};

/* A backend that is reached by a tunnel. The key is its address, with the port of a UDP tunnel. */
struct tunnel_end {
	struct endpoint key;
	const struct config_service *service;
	const struct config_backend *backend;
};

struct path {
	struct daemon *daemon;
	struct path_mtus *mtus;
	struct item_set ends; /* listed at the first error after each change */
	bool ends_listed;

	int sender;
	struct event *pieces;
	uint64_t sent_in_pieces;

	struct send_failures *failures;
	bool failures_tried;
	int64_t failed_at;
};

void path_limit_mtu(const struct daemon *daemon, const struct address *backend,
		    struct next_hop *hop)
{
	const struct path *path = PART_SELF(daemon, path);
	uint32_t learnt = path && path->mtus ? path_mtus_get(path->mtus, backend) : 0;

	if (learnt && (!hop->mtu || learnt < hop->mtu))
		hop->mtu = learnt;
}

static void list_ends_of(struct path *path, const struct config_service *service)
{
	const struct forward_mode *mode = forward_mode(service->forward);

	for (size_t i = 0; mode->tunnel && i < service->backend_count; i++) {
		struct endpoint key = { .address = service->backends[i].address,
					.port = mode->over_udp ? service->gue_port : 0 };
		struct tunnel_end *end = item_set_obtain(&path->ends, &key, sizeof(*end));

		if (end)
			*end = (struct tunnel_end){ key, service, &service->backends[i] };
	}
}

static bool is_source(const struct config *config, const struct next_hop *hop,
		      const struct address *address)
{
	bool is_ip4 = hop->source.family == AF_INET;
	struct prefix sources = prefix_of(&hop->source, is_ip4 ? 32 - config->source4_host_bits
							       : 128 - config->source6_host_bits);

	return prefix_contains(&sources, address);
}

static bool find_tunnel(void *self, const struct tunnel_header *header, struct tunnel_path *out)
{
	struct endpoint key = { .address = header->destination, .port = header->destination_port };
	struct path *path = self;
	const struct daemon *daemon = path->daemon;
	const struct tunnel_end *end;
	struct next_hop hop;

	if (!daemon->config || daemon->applying)
		return false;
	for (size_t i = 0; !path->ends_listed && i < daemon->config->service_count; i++)
		list_ends_of(path, &daemon->config->services[i]);
	path->ends_listed = true;
	end = item_set_find(&path->ends, &key);
	if (!end)
		return false;
	interfaces_next_hop(&daemon->interfaces, daemon->config, end->service, end->backend, &hop);
	*out = (struct tunnel_path){ hop.mtu, routes_vrf(daemon->routes, end->backend) };
	return hop.resolved && is_source(daemon->config, &hop, &header->source);
}

static bool send_piece(void *self, uint32_t ifindex, const uint8_t *frame, size_t size)
{
	struct sockaddr_ll to = { .sll_family = AF_PACKET, .sll_ifindex = (int)ifindex };
	const struct path *path = self;

	return sendto(path->sender, frame, size, MSG_DONTWAIT, (struct sockaddr *)&to, sizeof(to)) >
	       0;
}

static void on_pieces(evutil_socket_t fd, short events, void *self)
{
	struct path *path = self;

	(void)fd, (void)events;
	path->sent_in_pieces +=
		dataplane_take_pieces(path->daemon->dataplane, PIECES_A_TURN, send_piece, path);
}

/* None of this is needed to forward ordinary packets, so no failure ends the daemon. */
static int start(struct daemon *daemon, void *self, struct error *err)
{
	struct path *path = self;
	struct error why;

	(void)err;
	path->daemon = daemon;
	path->ends.key_size = sizeof(struct endpoint);
	path->sender = socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0);
	setsockopt(path->sender, SOL_SOCKET, SO_SNDBUFFORCE, &(int){ SEND_BUFFER }, sizeof(int));
	if (path_mtus_new(daemon->base, find_tunnel, path, &path->mtus, &why))
		log_event(LOG_WARNING,
			  "%s; without CAP_NET_RAW no MTU is learnt, and nothing is sent in pieces",
			  why.text);
	return 0;
}

static int follow(struct daemon *daemon, void *self, const struct config *next, struct error *err)
{
	struct path *path = self;

	(void)daemon, (void)next, (void)err;
	item_set_clear(&path->ends, free);
	path->ends_listed = false;
	return 0;
}

static void follow_devices(struct daemon *daemon, struct path *path)
{
	const struct ingress_mac *macs;
	size_t count = interfaces_macs(&daemon->interfaces, daemon->config, &macs);

	send_failures_follow(path->failures, macs, count);
}

static void applied(struct daemon *daemon, void *self)
{
	int waiting = dataplane_pieces_fd(daemon->dataplane);
	struct path *path = self;

	follow(daemon, path, daemon->config, NULL);
	if (!path->pieces && waiting >= 0) {
		path->pieces =
			event_new(daemon->base, waiting, EV_READ | EV_PERSIST, on_pieces, path);
		if (path->pieces)
			event_add(path->pieces, NULL);
	}
	if (path->failures)
		follow_devices(daemon, path);
}

/* It takes a while to open, and so waits until the daemon is ready. */
static void count_failures(struct daemon *daemon, struct path *path)
{
	struct error why;
	uint64_t count;

	if (!path->failures_tried && send_failures_open(&path->failures, &why))
		log_event(LOG_NOTICE, "%s; frames that the kernel fails to send are not counted",
			  why.text);
	else if (!path->failures_tried)
		follow_devices(daemon, path);
	path->failures_tried = true;
	count = path->failures ? send_failures_take(path->failures) : 0;
	if (!count)
		return;
	dataplane_count_failed_sends(daemon->dataplane, count);
	path->failed_at = clock_now_ms();
}

static bool tick(struct daemon *daemon, void *self)
{
	struct path *path = self;

	count_failures(daemon, path);
	return path->mtus && path_mtus_tick(path->mtus);
}

static void report(struct daemon *daemon, void *self, struct snapshot *snapshot)
{
	const struct path *path = self;
	struct address narrowest;
	size_t narrow = path->mtus ? path_mtus_count(path->mtus, &narrowest) : 0;

	(void)daemon;
	snapshot_add_section(snapshot, "sent_in_pieces",
			     json_integer((json_int_t)path->sent_in_pieces));
	snapshot_add_section(snapshot, "narrow_paths", json_integer((json_int_t)narrow));
	metric_single(snapshot->metrics, "sent_in_pieces_total",
		      "Forwarded packets that were too big, and were cut into fragments.",
		      path->sent_in_pieces);
	metric_single(snapshot->metrics, "narrow_paths",
		      "Backends behind a hop whose MTU is less than the route's.", narrow);
	if (narrow)
		snapshot_warn(
			snapshot,
			"the way to %s%s takes only %u bytes, less than its route says; packets "
			"are held to that, and `mtu: %u` would spare the delay of finding out",
			ADDRESS_TEXT(&narrowest), narrow > 1 ? ", and to other backends," : "",
			path_mtus_get(path->mtus, &narrowest),
			path_mtus_get(path->mtus, &narrowest));
	if (path->failed_at && clock_now_ms() - path->failed_at < WARNING_MS)
		snapshot_warn(snapshot, "the kernel has failed to send some forwarded packets "
					"(send_failed); `ringlb doctor` checks the devices");
}

static void stop(struct daemon *daemon, void *self)
{
	struct path *path = self;

	(void)daemon;
	send_failures_close(path->failures);
	if (path->pieces)
		event_free(path->pieces);
	if (path->daemon && path->sender >= 0)
		close(path->sender);
	path_mtus_free(path->mtus);
	item_set_clear(&path->ends, free);
}

const struct part part_path = {
	.size = sizeof(struct path),
	.start = start,
	.follow = follow,
	.applied = applied,
	.tick = tick,
	.report = report,
	.stop = stop,
};
