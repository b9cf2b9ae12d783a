#include "net/path_mtus.h"

#include <linux/filter.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <netinet/icmp6.h>
#include <netinet/in.h>
#include <netinet/ip_icmp.h>
#include <stdlib.h>
#include <sys/random.h>

#include "lib/clock.h"
#include "lib/fd_event.h"
#include "lib/item_set.h"
#include "lib/log.h"

enum {
	ERROR_BYTES = 128, /* as much of an error as is needed */
	ERRORS_A_TURN = 64,
	ERRORS_A_TICK = 512, /* then a socket is left alone, and the kernel drops what overflows */
	PROBES_A_TICK = 20,
	PROBE_GAP_MS = 200,
	PROBE_LIFE_MS =
		3000, /* it is repeated unchanged for so long, in case that answers are slow */
	LIFETIME_MS = 10 * 60 * 1000,
	RETRY_GAP_MS = 1000,
	RETRY_MS = 5000, /* before it lapses, an MTU is probed for so long */
};

struct path {
	struct address backend;
	uint32_t mtu; /* 0: none learnt */
	int64_t lapses;
	struct tunnel_header header; /* of the last probe */
	struct tunnel_quote probe;
	uint8_t nonce[TOO_BIG_NONCE];
	int64_t probe_made, probe_sent;
};

struct path_mtus {
	struct event *errors[2]; /* IPv4, IPv6 */
	int senders[2];
	tunnel_finder *find;
	void *context;
	struct item_set paths;
	unsigned int errors_read, probes_sent; /* in this tick */
	bool changed;
};

static void send_probe(struct path_mtus *mtus, struct path *path, const struct tunnel_path *way)
{
	int sender = mtus->senders[path->backend.family == AF_INET6];
	size_t length = way->mtu < UINT16_MAX ? way->mtu : UINT16_MAX;
	uint8_t packet[UINT16_MAX];
	struct sockaddr_storage to;
	socklen_t size = address_to_socket(&path->backend, 0, &to);

	too_big_make_probe(&path->header, path->nonce, packet, length, &path->probe);
	path->probe_sent = clock_now_ms();
	mtus->probes_sent++;
	setsockopt(sender, SOL_SOCKET, SO_BINDTOIFINDEX, &way->vrf, sizeof(way->vrf));
	sendto(sender, packet, length, MSG_DONTWAIT, (struct sockaddr *)&to, size);
}

static void probe(struct path_mtus *mtus, struct path *path, const struct tunnel_header *header,
		  const struct tunnel_path *way)
{
	int64_t now = clock_now_ms();

	if (now - path->probe_sent < PROBE_GAP_MS || mtus->probes_sent >= PROBES_A_TICK)
		return;
	if (now - path->probe_made >= PROBE_LIFE_MS) {
		if (getrandom(path->nonce, sizeof(path->nonce), 0) != sizeof(path->nonce))
			return;
		path->header = *header;
		path->probe_made = now;
	}
	send_probe(mtus, path, way);
}

static void learn(struct path_mtus *mtus, struct path *path, uint32_t mtu)
{
	if (mtu != path->mtu) {
		log_event(LOG_NOTICE, "the way to %s takes packets of at most %u bytes",
			  ADDRESS_TEXT(&path->backend), mtu);
		mtus->changed = true;
	}
	path->mtu = mtu;
	path->lapses = clock_now_ms() + LIFETIME_MS;
	path->probe = (struct tunnel_quote){ 0 };
	path->probe_made = 0;
}

static bool has_probe_out(const struct path *path)
{
	return path->probe.length && clock_now_ms() - path->probe_sent < PROBE_LIFE_MS;
}

/* A packet within what has been learnt has met a second, narrower hop. */
static void hear(struct path_mtus *mtus, const struct too_big *error)
{
	struct path *path = item_set_find(&mtus->paths, &error->header.destination);
	struct tunnel_path way;

	if (path && has_probe_out(path) && too_big_quotes(error, &path->probe)) {
		learn(mtus, path, error->mtu);
		return;
	}
	if (!mtus->find(mtus->context, &error->header, &way))
		return;
	if (path && path->mtu && path->mtu < way.mtu)
		way.mtu = path->mtu;
	if (error->quote.length > way.mtu)
		return;
	path = item_set_obtain(&mtus->paths, &error->header.destination, sizeof(*path));
	if (path)
		probe(mtus, path, &error->header, &way);
}

static void on_errors(evutil_socket_t fd, short events, void *context)
{
	struct path_mtus *mtus = context;
	uint8_t packet[ERROR_BYTES];
	struct too_big error;
	ssize_t size;

	(void)events;
	for (int i = 0; i < ERRORS_A_TURN && (size = recv(fd, packet, sizeof(packet), 0)) > 0;
	     i++) {
		mtus->errors_read++;
		if (too_big_parse(packet, size, &error))
			hear(mtus, &error);
	}
	for (size_t i = 0; mtus->errors_read >= ERRORS_A_TICK && i < 2; i++)
		event_del(mtus->errors[i]);
}

/* A packet socket also gets the errors for a `source` that is routed here and not held. */
static int listen_for_errors(struct path_mtus *mtus, struct event_base *base, bool ip6)
{
	struct sock_filter code[] = {
		BPF_STMT(BPF_LD | BPF_B | BPF_ABS, ip6 ? 6 : 9),
		BPF_JUMP(BPF_JMP | BPF_JEQ, ip6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP, 0, 3),
		BPF_STMT(BPF_LD | BPF_H | BPF_ABS, ip6 ? 40 : 20),
		BPF_JUMP(BPF_JMP | BPF_JEQ,
			 ip6 ? ICMP6_PACKET_TOO_BIG << 8
			     : ICMP_DEST_UNREACH << 8 | ICMP_FRAG_NEEDED,
			 0, 1),
		BPF_STMT(BPF_RET, ERROR_BYTES),
		BPF_STMT(BPF_RET, 0),
	};
	struct sock_fprog filter = { sizeof(code) / sizeof(*code), code };
	struct sockaddr_ll any = { .sll_family = AF_PACKET,
				   .sll_protocol = htons(ip6 ? ETH_P_IPV6 : ETH_P_IP) };
	int fd = socket(AF_PACKET, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	int result = fd < 0 ? -errno
			    : fd_event_open(&mtus->errors[ip6], base, fd, EV_READ | EV_PERSIST,
					    on_errors, mtus);

	if (!result && (setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof(filter)) ||
			bind(fd, (struct sockaddr *)&any, sizeof(any))))
		result = -errno;
	return result;
}

int path_mtus_new(struct event_base *base, tunnel_finder *find, void *context,
		  struct path_mtus **out, struct error *err)
{
	struct path_mtus *mtus = calloc(1, sizeof(*mtus));
	int result;

	if (!mtus)
		return error_system(err, -ENOMEM, "cannot listen for ICMP errors");
	*mtus = (struct path_mtus){ .find = find,
				    .context = context,
				    .paths.key_size = sizeof(struct address) };
	/* A host may lack a family, and then has no tunnels of it either. */
	mtus->senders[0] = socket(AF_INET, SOCK_RAW | SOCK_CLOEXEC, IPPROTO_RAW);
	mtus->senders[1] = socket(AF_INET6, SOCK_RAW | SOCK_CLOEXEC, IPPROTO_RAW);
	result = listen_for_errors(mtus, base, false) ?: listen_for_errors(mtus, base, true);
	if (result) {
		path_mtus_free(mtus);
		return error_system(err, result, "cannot listen for ICMP errors");
	}
	*out = mtus;
	return 0;
}

void path_mtus_free(struct path_mtus *mtus)
{
	if (!mtus)
		return;
	for (size_t i = 0; i < 2; i++) {
		fd_event_close(&mtus->errors[i]);
		if (mtus->senders[i] >= 0)
			close(mtus->senders[i]);
	}
	item_set_clear(&mtus->paths, free);
	free(mtus);
}

/* The probe is of the size that has been learnt and one more, so it meets the hop that taught it.
 */
static void probe_again(struct path_mtus *mtus, struct path *path)
{
	struct tunnel_path way;

	if (mtus->find(mtus->context, &path->header, &way) && path->mtu < way.mtu) {
		way.mtu = path->mtu + 1;
		probe(mtus, path, &path->header, &way);
	}
}

static bool keep_path(void *item, void *context)
{
	struct path_mtus *mtus = context;
	int64_t now = clock_now_ms();
	struct path *path = item;

	if (path->mtu && now >= path->lapses) {
		path->mtu = 0;
		mtus->changed = true;
	}
	if (path->mtu && now >= path->lapses - RETRY_MS && now - path->probe_sent >= RETRY_GAP_MS)
		probe_again(mtus, path);
	if (path->mtu || has_probe_out(path))
		return true;
	free(path);
	return false;
}

bool path_mtus_tick(struct path_mtus *mtus)
{
	bool changed;

	for (size_t i = 0; mtus->errors_read >= ERRORS_A_TICK && i < 2; i++)
		event_add(mtus->errors[i], NULL);
	mtus->errors_read = mtus->probes_sent = 0;
	item_set_retain(&mtus->paths, keep_path, mtus);
	changed = mtus->changed;
	mtus->changed = false;
	return changed;
}

uint32_t path_mtus_get(const struct path_mtus *mtus, const struct address *backend)
{
	const struct path *path = item_set_find(&mtus->paths, backend);

	return path ? path->mtu : 0;
}

size_t path_mtus_count(const struct path_mtus *mtus, struct address *narrowest)
{
	uint32_t least = UINT32_MAX;
	size_t count = 0;

	for (size_t i = 0; i < mtus->paths.count; i++) {
		const struct path *path = mtus->paths.items[i];

		count += path->mtu != 0;
		if (path->mtu && path->mtu < least) {
			least = path->mtu;
			*narrowest = path->backend;
		}
	}
	return count;
}
