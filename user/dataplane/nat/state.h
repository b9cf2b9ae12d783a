/* What the files of this folder share. None of it has to outlast the process. */
#pragma once

#include "dataplane/nat/nat.h"
#include "dataplane/nat/table.h"
#include "lib/item_set.h"

/* A service uses the pool of its family, or under `nat` the one for clients whose port is taken. */
enum nat_pool_kind {
	NAT_POOL_IP4,
	NAT_POOL_IP6,
	NAT_POOL_CLIENTS,
	NAT_POOLS
};

enum {
	NAT_KNOWN_DEVICES = 8,
	NAT_ATTACHED = 2 * CONFIG_MAX_INTERFACES
};

/* One that does not exist has only what it was asked for by. */
struct nat_device {
	char name[IF_NAMESIZE];
	uint32_t ifindex;
	uint16_t mtu;
	uint8_t mac[6];
};

/* Those that one call has asked for. */
struct nat_devices {
	struct nat_device known[NAT_KNOWN_DEVICES];
	size_t count;
};

/* What one pass over the table has counted. */
struct nat_census {
	struct nat_seat_count *seats; /* by the seat's counter */
	uint32_t seat_room;
	struct item_set targets; /* the ports held towards each */
	uint64_t live;
	uint64_t started;
};

struct nat_state {
	struct lb_nat_pool pools[NAT_POOLS], next_pools[NAT_POOLS];
	uint32_t pool_offsets[NAT_POOLS]; /* of the next, while a change is written */
	struct nat_sharing sharing;
	bool has_sharing;      /* else the header's holds, from an earlier process */
	uint64_t pools_looked; /* when they were last compared with the host's settings */

	struct nat_census census, census_so_far;
	uint32_t census_next;

	struct nat_device attached[NAT_ATTACHED]; /* now or earlier */
	size_t attached_count;

	uint16_t **member_of; /* by service and seat; made when first needed */
	size_t member_services;
	uint32_t changes_next; /* the word at which nat_changes() goes on */
};

static inline struct nat_state *nat_state(const struct dataplane *dp)
{
	return dp->feature_state[LB_FEATURE_NAT];
}

/* pools.c: sets the sources; and, from those and the host's settings, the ports. */
void nat_pools_from(struct lb_nat_pool pools[NAT_POOLS], const struct config *config);
void nat_pools_set_ports(struct lb_nat_pool pools[NAT_POOLS], const struct nat_sharing *sharing);

/* devices.c */

const struct nat_device *nat_device_by_index(struct nat_devices *devices, uint32_t ifindex);
const struct nat_device *nat_device_by_name(struct nat_devices *devices,
					    const char name[IF_NAMESIZE]);
/* Where an interface has been made again, replies leave by the new one. A client that is waiting
 * for them would send nothing to show the way. */
void nat_follow_devices(struct dataplane *dp, const struct dataplane_desired *desired);

/* seats.c */

struct nat_seat {
	size_t service;
	uint32_t seat;
	const struct lb_service *head;
	const struct lb_backend *backend;
};

/* False if the connection's service or backend is no more. */
bool nat_seat_find(const struct dataplane *dp, const struct nat_entry *entry, struct nat_seat *out);
/* The backend's index, or -1 without memory. */
int nat_seat_member(const struct dataplane *dp, const struct nat_seat *seat);
void nat_seats_forget(struct nat_state *state);

/* census.c: goes on with the pass for so many records, or to its end. */
void nat_census_step(struct dataplane *dp, uint32_t records);
void nat_census_whole(struct dataplane *dp);
void nat_census_clear(struct nat_census *census);
