#pragma once

#include "config/config.h"

/* Byte for byte, so that a field which the writer forgets is noticed. */
bool config_equal(const struct config *a, const struct config *b);
