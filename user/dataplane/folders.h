/* Whoever changes the run and pin folders holds a lock on each, which ends with the process. */
#pragma once

#include "lib/error.h"

struct folder_locks {
	int run, pin;
};

/* Creates the folders where they are missing. -EBUSY if another process holds either. */
int folders_lock(const char *run_dir, const char *pin_dir, struct folder_locks *out,
		 struct error *err);
void folders_unlock(struct folder_locks *locks);
