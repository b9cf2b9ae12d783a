/* The peers in `status`, in its warnings and in the metrics. */
#pragma once

#include "daemon/snapshot.h"
#include "sync/sync.h"

void sync_report_to(struct snapshot *snapshot, const struct sync_report *report,
		    const struct config *config);
