/* Virtual services as the kernel's IPVS knows them. Both importers read into this form, and
 * lvs_convert() alone decides what a service becomes. Everything is in the import's pool. */
#pragma once

#include "config/config.h"
#include "import/import.h"

enum {
	LVS_PERSISTENCE = 360 /* seconds, where none are given */
};

enum lvs_forward {
	LVS_NAT,
	LVS_DIRECT,
	LVS_IPIP,
	LVS_GUE,
	LVS_GRE,
	LVS_FULLNAT, /* of forks of IPVS and keepalived */
};

struct lvs_method {
	enum lvs_forward forward;
	uint16_t gue_port;
	bool checksum;
};

struct lvs_server {
	struct place place;
	struct address address;
	uint16_t port; /* 0: the service's */
	uint32_t weight;
	bool backup; /* a sorry server */
	bool local;  /* it has the service's address, or IPVS lists it as local */
	struct lvs_method method;
	struct lvs_server *next;
};

struct lvs_service {
	struct place place, scheduler_place;
	const char *obstacle; /* why none of it can carry over, or NULL */
	enum config_protocol protocol;
	const char *scheduler;
	bool hashes_port;
	uint32_t persistence;        /* seconds; 0: off */
	uint8_t prefix4, prefix6;    /* of persistence */
	struct config_health health; /* port 0: the service's, or under NAT each server's */
	uint32_t on_down;

	/* What its targets have in common. */
	size_t target_count;
	uint8_t family;       /* 0: they differ */
	uint16_t port;        /* likewise */
	bool takes_all_ports; /* one has port 0 */

	struct lvs_server *servers, *last_server;
	size_t server_count, index;
	struct lvs_service *next;
};

/* One address and port of a service. */
struct lvs_target {
	struct place place;
	struct lvs_service *service;
	struct address address;
	uint16_t port; /* 0: all that no other service has */
	struct lvs_target *next;
};

struct lvs {
	struct import *import;
	struct lvs_service *services, *last_service;
	struct lvs_target *targets; /* in no order */
	struct item_set hosts;      /* each service's addresses; lvs_convert() frees them */
	size_t service_count, server_count, target_count;
};

#define LVS_OBSTACLE_MARK                                                                          \
	"XDP runs before firewall marks are set; write a service with the marked addresses and "   \
	"ports"
#define LVS_OBSTACLE_SCTP "SCTP is not supported"
#define LVS_NOTE_ONE_PACKET "one-packet scheduling: all datagrams of a flow go to one backend"
#define LVS_NOTE_SYNC "ringlb has its own protocol for that; list the directors under `sync`"
#define LVS_NOTE_THRESHOLDS "connection thresholds: ringlb does not count connections"

/* The first two give NULL after any fault. */
struct lvs_service *lvs_add_service(struct lvs *lvs, struct place place);
struct lvs_server *lvs_add_server(struct lvs *lvs, struct lvs_service *service, struct place place);
void lvs_add_target(struct lvs *lvs, const struct lvs_target *target);
bool lvs_is_target(const struct lvs *lvs, const struct lvs_service *service,
		   const struct address *address);

/* Options that both formats have. */
enum lvs_forward lvs_tunnel(struct import *import, struct place place, const char *type);
void lvs_scheduler_flag(struct import *import, struct place place, const char *flag,
			struct lvs_service *service);
/* An IPv4 netmask, or an IPv6 prefix length. False, after a note, if it is neither. */
bool lvs_granularity(struct import *import, struct place place, const char *mask,
		     struct lvs_service *service);

static inline bool lvs_is_nat(const struct lvs_method *method)
{
	return method->forward == LVS_NAT || method->forward == LVS_FULLNAT;
}

/* Why a server cannot be a backend, to follow its address in a note; or NULL. */
const char *lvs_server_obstacle(const struct lvs_service *service, const struct lvs_server *server);

/* Fills a service with all but its name, addresses and ports, and notes what differs. False if it
 * does not carry over. The backends are in the pool. */
bool lvs_translate(struct import *import, const struct lvs_service *from,
		   struct config_service *to);

/* Sets the import's `yaml` and sorts its notes. Returns its code. */
int lvs_convert(struct lvs *lvs, const char *name);
