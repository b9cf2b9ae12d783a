/* The keys under the prefix, and the version that values of our own making carry. */
#pragma once

#define KEY_SERVICES "/services"
#define KEY_BACKENDS "/backends/"
#define KEY_BALANCERS "/balancers/"
#define KEY_HISTORY "/history/"

enum {
	KEY_VALUE_VERSION = 1,
	KEY_NAME_SIZE = 256
};
