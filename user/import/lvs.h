/* Virtual services as the kernel's IPVS knows them. Both importers read into this form, and
 * lvs_convert() alone decides what a service becomes. Everything is in the import's pool. */
#pragma once

#include "config/config.h"
#include "import/import.h"

enum lvs_forward {
	LVS_NAT,
	LVS_DIRECT,
	LVS_IPIP,
	LVS_GUE,
	LVS_GRE,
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
	struct lvs_method method;
	struct lvs_server *next;
};

struct lvs_service {
	struct place place, scheduler_place;
	const char *obstacle; /* why none of it can carry over, or NULL */
	enum config_protocol protocol;
	const char *scheduler;
	bool hashes_port, persistent;
	struct config_health health; /* port 0: the service's */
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
	size_t service_count, server_count, target_count;
};

#define LVS_OBSTACLE_MARK                                                                          \
	"XDP runs before firewall marks are set; write a service with the marked addresses and "   \
	"ports"
#define LVS_OBSTACLE_SCTP "SCTP is not supported"
#define LVS_NOTE_ONE_PACKET "one-packet scheduling: all datagrams of a flow go to one backend"
#define LVS_NOTE_THRESHOLDS "connection thresholds: ringlb does not count connections"

/* The first two give NULL after any fault. */
struct lvs_service *lvs_add_service(struct lvs *lvs, struct place place);
struct lvs_server *lvs_add_server(struct lvs *lvs, struct lvs_service *service, struct place place);
void lvs_add_target(struct lvs *lvs, const struct lvs_target *target);

/* Options that both formats have. */
enum lvs_forward lvs_tunnel(struct import *import, struct place place, const char *type);
void lvs_scheduler_flag(struct import *import, struct place place, const char *flag,
			struct lvs_service *service);
void lvs_granularity(struct import *import, struct place place, const char *mask);

/* Fills a service with all but its name, addresses and ports, and notes what differs. False if it
 * does not carry over. The backends are in the pool. */
bool lvs_translate(struct import *import, const struct lvs_service *from,
		   struct config_service *to);

/* Sets the import's `yaml` and sorts its notes. Returns its code. */
int lvs_convert(struct lvs *lvs, const char *name);
