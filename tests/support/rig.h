/* Runs packet cases against the real XDP program. A case runs once for each way of forwarding and
 * each family of client, first as the attached program would take it and then traced, because the
 * plain path and the general path are different code.
 *
 * Every frame that is run is checked in full, whatever the case asserts: one counter rises, the
 * action fits it, what is passed is untouched, and what is sent is well formed and complete. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "dataplane/dataplane.h"
#include "support/frame.h"

#define COUNT(array) (sizeof(array) / sizeof(*(array)))

enum {
	RIG_PORT = 80,
	RIG_CLIENT_PORT = 40000,
	RIG_BACKENDS = 5,
	RIG_MAX_BACKENDS = 8,
	RIG_GUE_PORT = 6081,
	RIG_MAX_PIECES = 24,
	RIG_INGRESS = 1, /* frames that are run arrive on the loopback device */
};

struct rig_way {
	enum config_forward forward;
	int outer_family;
	bool second_chance;
	size_t overhead; /* the most that is added to a client's IP packet */
};

/* One service, on RIG_PORT of both service addresses, for TCP and UDP. Zeroes mean defaults. */
struct rig_setup {
	const char *keys;           /* more of its keys: "hash_on: client" */
	const char *ports;          /* in place of RIG_PORT */
	const char *other_services; /* "{name: ...}, {name: ...}" */
	const char *quic_ids[RIG_MAX_BACKENDS];
	size_t backends;                         /* RIG_BACKENDS */
	unsigned int down, draining, unresolved; /* a bit for each backend */
	uint32_t mtu, ifindex;
	struct frame_tag tags[2]; /* of the next hops */
	const char *sources;      /* of the tunnels, in place of the two single addresses */
	const struct ingress_mac *macs;
	size_t mac_count;
};

struct rig {
	const struct rig_way *way;
	int family; /* of the client */
	bool traced;
	const char *client, *address; /* the client's and the service's, in that family */
	const char *row;              /* a case may name its row here, for a failure's message */
	bool sends_pieces;            /* to be set before the first case */
	size_t first_buffer;          /* as in struct dataplane_run, until the case ends */
	struct rig_setup setup;
	struct config *config;
	struct dataplane *dataplane;

	/* The last frame. */
	struct frame in, out;
	enum lb_outcome outcome;
	uint32_t action;
	int service, backend;             /* that it was forwarded to, or -1 */
	struct dataplane_verdict verdict; /* if traced */
	struct frame_view view;           /* of `out`, if it is a tunnel's or a reply */
	struct frame_tunnel tunnel;
	struct frame pieces[RIG_MAX_PIECES]; /* that were sent in place of `out` */
	size_t piece_count;
};

extern struct rig rig;

/* A case starts with the default set-up and no history. rig_serve() starts again with another;
 * rig_change() applies one as a reload would. */
void rig_serve(const struct rig_setup *setup);
void rig_change(const struct rig_setup *setup);
void rig_wait(uint64_t milliseconds);
#define SERVE(...) rig_serve(&(struct rig_setup){ __VA_ARGS__ })
#define CHANGE(...) rig_change(&(struct rig_setup){ __VA_ARGS__ })

/* Builds rig.in. Addresses and ports that are unset are those of the client's flow. */
void rig_build(const struct frame_spec *spec);
/* Runs rig.in. */
enum lb_outcome rig_run(void);
enum lb_outcome rig_send(const struct frame_spec *spec);
#define BUILD(...) rig_build(FRAME_SPEC(__VA_ARGS__))
#define SEND(...) rig_send(FRAME_SPEC(__VA_ARGS__))

/* The IP packet in rig.in, its size by its own header, and that of a header without options. */
uint8_t *rig_ip(void);
size_t rig_ip_size(void);
size_t rig_ip_header_size(void);

/* A reply from the service to one of the client's ports, for an ICMP error to quote. */
struct frame_spec rig_reply(enum frame_protocol protocol, uint16_t client_port);
/* A router's "too big" about `quoted`. */
struct frame_spec rig_error(const struct frame_spec *quoted);
struct frame_spec rig_ping(void);

const char *rig_backend_address(int backend);
/* The preference list of a client's slot, worked out in user space; returns its first. */
int rig_preference(const char *client, uint16_t port, uint16_t list[RIG_MAX_BACKENDS]);
int rig_owner(uint16_t client_port);
/* The first port of the client, from RIG_CLIENT_PORT on, that the backend owns. */
uint16_t rig_port_of(int backend);

#define assert_outcome(got, expected)                                                              \
	assert_string_equal(dataplane_outcome_name(got), dataplane_outcome_name(expected))
#define assert_reaches(got, expected)                                                              \
	do {                                                                                       \
		assert_outcome(got, LB_FORWARDED);                                                 \
		assert_int_equal(rig.backend, expected);                                           \
	} while (0)

/* What rig_run() checks of the frame that came out; sets the results that depend on it. */
void rig_check_output(void);

/* Entries for cmocka's list; `test` is a function without arguments. RIG_CASE runs it in every way.
 * RIG_IPIP is for what does not depend on the way, or only makes sense for IP in IP over IPv4. */
#define RIG_CASE(test) RIG_ENTRY(test, rig_run_every_way)
#define RIG_IPIP(test) RIG_ENTRY(test, rig_run_ipip)
#define RIG_ENTRY(test, runner)                                                                    \
	(struct CMUnitTest)                                                                        \
	{                                                                                          \
		.name = #test, .test_func = (runner), .teardown_func = rig_explain,                \
		.initial_state = (test)                                                            \
	}
void rig_run_every_way(void **state);
void rig_run_ipip(void **state);
int rig_explain(void **state);
/* The group's teardown. */
int rig_close(void **state);
