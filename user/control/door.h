/* The listening socket, and who is let in by it.
 *
 * Giving a file to a group takes a capability that the daemon lacks. So with a group, anyone may
 * connect, and the kernel's word on the peer's credentials decides. The other files of the run
 * folder are readable by root alone. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

#include "lib/error.h"

struct door {
	const char *run_dir;
	int fd; /* or -1 */
	dev_t device;
	ino_t inode; /* of the socket's file */
	gid_t group; /* or CONTROL_NO_GROUP */
};

enum door_rank {
	DOOR_STRANGER,
	DOOR_READER,
	DOOR_ROOT,
};

/* Replaces the socket's file. After a failure `fd` is as it was. */
int door_open(struct door *door, struct error *err);
void door_close(struct door *door);
bool door_is_there(const struct door *door);
void door_set_permissions(const struct door *door);

enum door_rank door_rank(const struct door *door, int connection);
/* Tells a client why there is no place for it, and closes the connection. */
void door_turn_away(int connection, enum door_rank rank);
