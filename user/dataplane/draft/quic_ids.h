/* A service's table from QUIC server ids to seats: see lb_quic_place(). */
#pragma once

#include "dataplane/draft/draft.h"

/* After the members' conditions are settled. */
void draft_quic_ids(struct draft *draft);
