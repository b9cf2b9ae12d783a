/* Decides what becomes of the open flows of a backend that is down.
 *
 * A flow that moves is broken for good, so it moves only when the backend is to blame. If a switch
 * fails, every backend goes down and comes back, each at its own moment. Flows that followed those
 * verdicts would all end on the last backend to go, or on the first to return. So:
 *
 * - A wrong answer is the backend's own fault. Silence is its fault only with a *witness*: another
 *   backend of the service whose checks passed both before and after.
 * - After a time in which the service had nobody, earlier blame is void. Each backend keeps its
 *   flows until it has been tried again.
 * - Once a backend is to blame, `on_down` says how long its TCP flows still stay. */
#pragma once

#include "health/checklist.h"

/* Brings the members' `open_flows`, and the service's second group of fields, up to date. */
void open_flows_review(struct checklist_service *service, int64_t now);
