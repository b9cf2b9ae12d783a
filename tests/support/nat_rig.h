/* Runs cases of NAT against the real XDP program. A case runs for nat and fullnat, for both
 * families, and both untraced and traced, because the fast and the general path are different code.
 *
 * Every frame is checked whatever the case asserts: one counter rises, what is passed is untouched,
 * and what is sent is well formed. */
#pragma once

#include "dataplane/nat/nat.h"
#include "support/rig.h"

enum {
	NAT_RIG_BACKENDS = 3,
	NAT_RIG_BACKEND_PORT = 8080,
	NAT_RIG_CLIENT_ISN = 1000,
	NAT_RIG_BACKEND_ISN = 0x7fff0000,
};

/* One service, on RIG_PORT of two addresses, for TCP and UDP. Zeroes mean defaults. */
struct nat_setup {
	const char *name;     /* web */
	const char *keys;     /* more of its keys */
	const char *top_keys; /* "nat_source: ..." */
	const char
		*backends; /* in place of the usual ones: "1, 2:81d" is .21, and .22:81 draining */
	const char *other_services;
	uint32_t max_flows;            /* 1024 */
	unsigned int down, unresolved; /* a bit for each backend */
	enum open_flows open_flows;
	uint32_t mtu, ifindex;
	struct frame_tag tags[2]; /* of the next hops */
};

/* A client's connection. What the backend sees is filled in when its first packet is forwarded. */
struct nat_link {
	enum frame_protocol protocol;
	const char *client, *address; /* by default the rig's */
	uint16_t port;                /* the client's; RIG_CLIENT_PORT */
	int backend;
	char source[ADDRESS_TEXT_SIZE], target[ADDRESS_TEXT_SIZE];
	uint16_t source_port, target_port;
};

struct nat_rig {
	bool full, traced;
	size_t first_buffer; /* a case may set this too: see struct dataplane_run */
	bool hurried; /* a case may set this, and nat_assert_carries() then lets no time pass */
	int family;
	const char *client, *other_client, *address, *other_address, *own, *router;
	struct nat_setup setup;
	struct config *config;
	struct dataplane *dataplane;

	/* The last frame. */
	struct frame in, out;
	uint32_t action;
	struct dataplane_verdict verdict; /* if traced */
	struct frame_view view;           /* of `out`, if it was sent */
};

extern struct nat_rig nat;

/* A case starts with the default set-up and no connection. This applies another, as a reload would.
 * nat_try_change() gives the error's text, or NULL. */
void nat_change(const struct nat_setup *setup);
const char *nat_try_change(const struct nat_setup *setup);
#define NAT_CHANGE(...) nat_change(&(struct nat_setup){ __VA_ARGS__ })
void nat_wait(uint64_t milliseconds);
/* Host number N of the backends' network, in the rig's family. It lasts for a few more calls. */
const char *nat_host(int number);

/* Whether this kernel takes nat.first_buffer. */
bool nat_can_split_frames(void);

/* Runs nat.in. */
enum lb_outcome nat_run(void);
enum lb_outcome nat_send(const struct frame_spec *spec);
#define NAT_SEND(...) nat_send(FRAME_SPEC(__VA_ARGS__))

/* `spec` with the link's protocol, addresses and ports: as the client sends it, as the backend gets
 * it, as the backend sends it, and as the client gets it. */
struct frame_spec nat_as_sent(const struct nat_link *link, struct frame_spec spec);
struct frame_spec nat_as_forwarded(const struct nat_link *link, struct frame_spec spec);
struct frame_spec nat_as_answered(const struct nat_link *link, struct frame_spec spec);
struct frame_spec nat_as_returned(const struct nat_link *link, struct frame_spec spec);

enum lb_outcome nat_from_client(struct nat_link *link, const struct frame_spec *spec);
enum lb_outcome nat_from_backend(const struct nat_link *link, const struct frame_spec *spec);
#define FROM_CLIENT(link, ...) nat_from_client(link, FRAME_SPEC(__VA_ARGS__))
#define FROM_BACKEND(link, ...) nat_from_backend(link, FRAME_SPEC(__VA_ARGS__))

/* Sends a link's first packet, and learns what the backend sees. */
enum lb_outcome nat_begin(struct nat_link *link);
/* The rest of the handshake; for UDP a reply and a second request. */
void nat_finish(struct nat_link *link);
struct nat_link nat_connect(enum frame_protocol protocol, uint16_t port);

/* The frame that came out is exactly this one. */
void nat_assert_sent(const struct frame_spec *expected);
/* A packet each way comes out exactly as it should. */
void nat_assert_carries(struct nat_link *link);

/* Entries for cmocka's list: in every way, and only under fullnat. */
#define NAT_CASE(test) NAT_ENTRY(test, nat_run_every_way)
#define FULLNAT_CASE(test) NAT_ENTRY(test, nat_run_fullnat)
/* For a slow one: only fullnat, IPv4, untraced. */
#define NAT_ONCE(test) NAT_ENTRY(test, nat_run_once)
#define NAT_ENTRY(test, runner)                                                                    \
	(struct CMUnitTest)                                                                        \
	{                                                                                          \
		.name = #test, .test_func = (runner), .teardown_func = nat_explain,                \
		.initial_state = (test)                                                            \
	}
void nat_run_every_way(void **state);
void nat_run_fullnat(void **state);
void nat_run_once(void **state);
int nat_explain(void **state);

/* The group's set-up and teardown. It gets a network namespace, with the default range of ports. */
int nat_rig_open(void **state);
int nat_rig_close(void **state);
/* Writes a setting under /proc/sys/net/ipv4, and lets the data plane notice. */
void nat_set_sysctl(const char *name, const char *value);
