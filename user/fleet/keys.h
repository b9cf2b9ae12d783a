/* The keys under the prefix, and the version that values of our own making carry. */
#pragma once

#define KEY_SERVICES "/services"
#define KEY_BACKENDS "/backends/"
#define KEY_BALANCERS "/balancers/"
#define KEY_HISTORY "/history/v1/"

enum {
	KEY_VALUE_VERSION = 1,
	KEY_NAME_SIZE = 256
};

/* The names that make up a membership, for etcd_read_all(). */
#define KEYS_OF_MEMBERSHIP ((const char *const[]){ KEY_SERVICES, KEY_BACKENDS, NULL })
