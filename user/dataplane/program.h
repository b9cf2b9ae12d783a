/* Loads the balancer, fitted to one set of maps. */
#pragma once

#include "dataplane/maps.h"

/* Returns the descriptor of a program on these maps, or a negative errno. */
int program_load(const struct maps *maps, struct error *err);
