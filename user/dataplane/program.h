/* Loads the balancer, fitted to one set of maps. */
#pragma once

#include "dataplane/maps.h"

/* Returns the descriptor of a program on these maps, or a negative errno. */
int program_load(const struct maps *maps, struct error *err);

/* Replacing an XDP program resets some NICs. So the program is pinned, and a later daemon takes it
 * over if it is just what that one would load. */
int program_pin(int program, const struct maps *maps, const char *pin_dir, struct error *err);
/* A descriptor, or a negative errno. */
int program_adopt(const struct maps *maps, const char *pin_dir);
