/* A configuration is the one description of what the balancer should do, as plain structs. Files,
 * etcd and the importers all make one, and everything else only reads it, so no other part has to
 * know a default, a spelling or a limit.
 *
 * Reading takes three steps. lib/text.h decodes the file, document.h turns its YAML into a tree
 * that knows its lines, and the read_*.c files fill the structs, one file for each section. rules.h
 * holds what must be true wherever a configuration comes from. The result is a new object, or a
 * message about the first fault, so a rejected file cannot disturb what is running. write.c goes
 * the other way, and what it writes reads back the same.
 *
 * Every default is filled in. Text fields are UTF-8, padded with zeroes, and an empty one is unset.
 * Durations are in milliseconds. */
#pragma once

#include <net/if.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "config/forward.h"
#include "lib/address.h"
#include "lib/error.h"
#include "lib/prefix_list.h"

#define CONFIG_DEFAULT_PATH "/etc/ringlb/ringlb.yaml"
#define CONFIG_DEFAULT_HASH_KEY "ringlb"
#define CONFIG_HIDDEN "(hidden)"
#define CONFIG_FOREVER UINT32_MAX

enum {
	CONFIG_MAX_INTERFACES = 64,
	CONFIG_MAX_SERVICES = 4096,
	CONFIG_MAX_BACKENDS = 10000,        /* in one service */
	CONFIG_MAX_TOTAL_BACKENDS = 500000, /* summed over the services */
	CONFIG_MAX_ADDRESSES = 65536,       /* summed over the services */
	CONFIG_MAX_MATCHES = 262144,        /* addresses x port ranges x protocols, summed */
	CONFIG_MAX_TABLE_SIZE = 2097152,
	CONFIG_MAX_TOTAL_SLOTS = 270000000, /* table sizes, summed */
	CONFIG_MAX_VNODES = 1000000,
	CONFIG_MAX_FLOWS = 64000000,
	CONFIG_MAX_IDLE_TIMEOUT = 7 * 24 * 3600 * 1000,
	CONFIG_MIN_CHECK_TIME = 10, /* a check's interval and timeout */
	CONFIG_MAX_CHECK_TIME = 24 * 3600 * 1000,
	CONFIG_MAX_CHECK_STREAK = 1000, /* fall and rise */
	CONFIG_MAX_ENDPOINTS = 16,
	CONFIG_MAX_MACS = 16,
	CONFIG_MAX_NAT_SOURCES = 64,
	CONFIG_MAX_PEERS = 8,
	CONFIG_MAX_PREFIXES = 2000000, /* summed over the allow and deny lists that differ */
	CONFIG_MAX_RATE = 1000000,     /* new_flows and burst */
	CONFIG_DEFAULT_SYNC_PORT = 7465,
	CONFIG_DEFAULT_TABLE_SIZE = 65537,
	CONFIG_DEFAULT_FLOWS = 1000000,
	CONFIG_DEFAULT_GUE_PORT = 6080,
	CONFIG_NAME_SIZE = 128,
	CONFIG_TEXT_SIZE = 512,
	CONFIG_QUIC_ID_SIZE = 15,
};

enum config_xdp_mode {
	XDP_MODE_AUTO,
	XDP_MODE_NATIVE,
	XDP_MODE_GENERIC
};
enum config_protocol {
	PROTOCOL_TCP,
	PROTOCOL_UDP,
	PROTOCOL_COUNT
};
enum config_hash_on {
	HASH_ON_FLOW,
	HASH_ON_CLIENT
};
enum config_tracking {
	TRACKING_ON_CHANGE,
	TRACKING_ALWAYS,
	TRACKING_NEVER
};
enum config_all_down {
	ALL_DOWN_DROP,
	ALL_DOWN_SPREAD
};
enum config_via {
	VIA_DIRECT,
	VIA_FORWARD
};

enum config_algorithm {
	ALGORITHM_BALANCED,
	ALGORITHM_RING,
	ALGORITHM_MAGLEV,
	ALGORITHM_RENDEZVOUS,
	ALGORITHM_JUMP,
	ALGORITHM_MODULO,
};

enum config_check {
	CHECK_NONE,
	CHECK_TCP,
	CHECK_HTTP,
	CHECK_HTTPS,
	CHECK_DNS,
	CHECK_UDP,
	CHECK_PING,
};

/* The keywords of each enum above, by value, ending in NULL. */
extern const char *const config_xdp_mode_names[];
extern const char *const config_protocol_names[];
extern const char *const config_hash_on_names[];
extern const char *const config_tracking_names[];
extern const char *const config_all_down_names[];
extern const char *const config_via_names[];
extern const char *const config_algorithm_names[];
extern const char *const config_check_names[];

struct config_range {
	uint16_t first, last;
};

/* Padding is zero, so equal checks are equal bytes. */
struct config_health {
	enum config_check type;
	enum config_via via;
	uint16_t port; /* under NAT 0 unless given; see config_check_port() */
	uint32_t interval, timeout, fall, rise;
	char path[CONFIG_TEXT_SIZE]; /* http, https */
	char host[256];              /* http, https: Host and SNI; by default the address probed */
	struct config_range status[8]; /* http, https: what passes; by default 200-399 */
	size_t status_count;
	bool verify;                    /* https: check the certificate; by default true */
	char ca_file[CONFIG_TEXT_SIZE]; /* https: in place of the system's authorities */
	char cert_file[CONFIG_TEXT_SIZE], key_file[CONFIG_TEXT_SIZE]; /* https: ours */
	char query[256];                                              /* dns; by default "." */
	char send[256];                                               /* tcp, udp: what to send */
	char expect[256]; /* tcp, udp, http, https: text that the reply or its body must hold */
};

/* Who may connect, or who may not. Copies of a configuration share the prefixes. */
struct config_list {
	/* Those of the key and of the file together. NULL: neither was given. So an allow list that
	 * is NULL admits everybody, and one with no prefixes admits nobody. */
	struct prefix_list *prefixes;
	struct prefix_list *listed; /* those of the key alone, or NULL */
	char file[CONFIG_TEXT_SIZE];
};

struct config_rate_limit {
	uint32_t new_flows; /* a second, for each IPv4 address or IPv6 /64; 0: off */
	uint32_t burst;     /* at least 1 when the limit is on */
};

/* Within its service, a backend is told from the others by its address and port. */
struct config_backend {
	struct address address;
	uint16_t port; /* its own, or 0; see config_backend_port() */
	uint16_t weight;
	bool drain;
	bool backup; /* gets new flows only while no other can */
	bool guest;  /* only a peer has it: in no table, and never written out */
	bool has_mac;
	uint8_t mac[6];
	uint8_t quic_id_size; /* 0, or the same for all of a service's backends that have an id */
	uint8_t quic_id[CONFIG_QUIC_ID_SIZE];
	char name[CONFIG_NAME_SIZE];
	char zone[64];
};

struct config_service {
	char name[CONFIG_NAME_SIZE];
	struct address *addresses;
	size_t address_count;
	struct config_range *ports; /* sorted and disjoint; `any` is 0-65535 */
	size_t port_count;
	bool protocols[PROTOCOL_COUNT];
	enum config_forward forward;
	uint16_t gue_port;
	uint16_t backend_port; /* 0: the port that the client asked for */
	bool proxy_protocol;
	enum config_hash_on hash_on;
	enum config_algorithm algorithm;
	uint32_t table_size; /* at least the number of backends; a prime for maglev */
	uint32_t vnodes;     /* 0: the algorithm's default */
	/* By protocol, since the defaults differ; a key in the file sets both. */
	enum config_tracking tracking[PROTOCOL_COUNT];
	uint32_t idle_timeout[PROTOCOL_COUNT];
	uint32_t slow_start;
	bool second_chance;
	enum config_all_down all_down;
	/* health.on_down: how long open TCP flows stay with a backend that is down. 0 moves them at
	 * once, CONFIG_FOREVER never. It is no part of `health`, since it changes no probe. */
	uint32_t on_down;
	uint32_t persistence;                             /* 0: off */
	uint8_t persistence_prefix4, persistence_prefix6; /* by default 32 and 128 */
	struct config_list allow, deny; /* a client must pass these and the configuration's */
	struct config_rate_limit rate_limit;
	struct config_health health;
	struct config_backend *backends; /* in the file's order; there may be none */
	size_t backend_count;
};

struct config_etcd {
	char endpoints[CONFIG_MAX_ENDPOINTS][256];
	size_t endpoint_count; /* 0: off */
	char prefix[256];      /* without a final slash */
	char ca_file[CONFIG_TEXT_SIZE], cert_file[CONFIG_TEXT_SIZE], key_file[CONFIG_TEXT_SIZE];
};

struct config_sync {
	struct address peers[CONFIG_MAX_PEERS]; /* this host among them */
	size_t peer_count;                      /* 0: off */
	uint16_t port;
	char key[CONFIG_TEXT_SIZE], key_file[CONFIG_TEXT_SIZE]; /* exactly one is set */
};

struct config {
	char interfaces[CONFIG_MAX_INTERFACES][IF_NAMESIZE];
	size_t interface_count;
	enum config_xdp_mode xdp_mode;
	uint8_t macs[CONFIG_MAX_MACS][6]; /* further destination MACs that count as ours */
	size_t mac_count;
	struct address source4, source6; /* family 0: from the route; of a prefix, its first */
	uint8_t source4_host_bits, source6_host_bits; /* the low bits that vary by flow, or 0 */
	struct address nat_sources[CONFIG_MAX_NAT_SOURCES]; /* of both families */
	size_t nat_source_count; /* a family that has none takes the route's */
	uint32_t mtu;            /* 0: from the route */
	char hash_key[CONFIG_TEXT_SIZE];
	uint32_t max_flows;
	char node[CONFIG_NAME_SIZE];
	struct address metrics_address; /* family 0: off */
	uint16_t metrics_port;
	char status_group[CONFIG_NAME_SIZE]; /* a name or a number, not looked up yet */
	struct config_etcd etcd;
	struct config_sync sync;
	struct config_list allow, deny;
	uint32_t announce_table; /* 0: off */
	struct config_service *services;
	size_t service_count;
};

/* The defaults. A service has no name, address, port or backend yet; a check has no port. */
void config_init(struct config *config);
void config_init_service(struct config_service *service);
void config_init_health(struct config_health *health, enum config_check type);

/* What `health.port` is when the key is absent. */
uint16_t config_default_check_port(const struct config_service *service);

/* Each gives a new configuration, or a message that starts with NAME:LINE:COLUMN. Only loading
 * opens list files. config_parse() is for text from elsewhere, such as etcd, and refuses a service
 * that names one. config_parse_printed() is for what config_to_yaml() wrote, and counts them as
 * empty. */
int config_load(const char *path, struct config **out, struct error *err);
int config_parse(const char *name, const void *text, size_t size, struct config **out,
		 struct error *err);
int config_parse_printed(const char *name, const char *yaml, struct config **out,
			 struct error *err);

/* Adds a caller's own rule for services, whose message gets the place of the service at fault. */
typedef int config_service_check(const struct config_service *service, struct error *err);
int config_load_checked(const char *path, config_service_check *check, struct config **out,
			struct error *err);

/* YAML that reads back as the same configuration. The caller frees it; NULL without memory. */
char *config_to_yaml(const struct config *config);
/* The same with CONFIG_HIDDEN in place of each secret: `hash_key`, the sync key, a check's `send`
 * and the query of its `path`. An etcd endpoint loses its user and password. */
char *config_to_public_yaml(const struct config *config);

/* The sync key, which may be in a file that only the daemon can read. */
int config_sync_key(const struct config_sync *sync, char key[CONFIG_TEXT_SIZE], struct error *err);

/* A deep copy of `settings` that has the services of `services`; the two may be the same. */
struct config *config_combine(const struct config *settings, const struct config *services);
void config_free(struct config *config);
/* A deep copy of one service. Clear it in the end, even after false, which means no memory. */
bool config_copy_service(struct config_service *to, const struct config_service *from);
void config_clear_service(struct config_service *service);

/* NULL where there is none. */
struct config_service *config_find_service(const struct config *config, const char *name);
/* The backend with exactly this address and `port` field. */
struct config_backend *config_find_endpoint(const struct config_service *service,
					    const struct endpoint *endpoint);
/* The backend that a user means by ADDRESS or ADDRESS:PORT, where the port is needed only to tell
 * two apart. Fails with -ENOENT, or with -ENOTUNIQ and a message that names the choices. */
int config_pick_backend(const struct config_service *service, const struct endpoint *endpoint,
			struct config_backend **out, struct error *err);

/* The port that a backend's flows are sent to; 0 for the one that each client asked for. */
static inline uint16_t config_backend_port(const struct config_service *service,
					   const struct config_backend *backend)
{
	return backend->port ?: service->backend_port;
}

/* The port that a backend is probed at. Only a ping can have 0. */
static inline uint16_t config_check_port(const struct config_service *service,
					 const struct config_backend *backend)
{
	return service->health.port ?: config_backend_port(service, backend) ?: service->ports[0].first;
}

static inline struct endpoint config_backend_endpoint(const struct config_backend *backend)
{
	return (struct endpoint){ .address = backend->address, .port = backend->port };
}

static inline bool config_same_backend(const struct config_backend *a,
				       const struct config_backend *b)
{
	return a->port == b->port && address_equal(&a->address, &b->address);
}

/* The service's counterpart of a backend from another configuration, or NULL. */
static inline struct config_backend *config_find_same(const struct config_service *service,
						      const struct config_backend *backend)
{
	struct endpoint endpoint = config_backend_endpoint(backend);

	return config_find_endpoint(service, &endpoint);
}

/* ADDRESS, or ADDRESS:PORT for a backend with a port of its own. */
#define BACKEND_TEXT(backend) ENDPOINT_TEXT(&(backend)->address, (backend)->port)

/* Appends a backend under the rules and limits that hold for a file. Failure changes nothing. */
int config_add_backend(struct config *config, struct config_service *service,
		       const struct config_backend *backend, struct error *err);
/* Keeps the order of the others. */
void config_remove_backend(struct config_service *service, struct config_backend *backend);
