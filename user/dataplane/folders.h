/* Whoever changes the run and pin folders holds a lock on each, which ends with the process. */
#pragma once

#include "lib/error.h"

struct folder_locks {
	int run, pin;
};

/* Creates the folders where they are missing. -EBUSY if another process holds either. */
int folders_lock(const char *run_dir, const char *pin_dir, struct folder_locks *out,
		 struct error *err);
/* The same, one folder at a time. A lock that is not held is -1. */
int folders_lock_run(const char *run_dir, struct folder_locks *locks, struct error *err);
int folders_lock_pin(const char *pin_dir, struct folder_locks *locks, struct error *err);
/* If the folder or its lock has been removed, makes and locks it again. Neither waits. */
int folders_mend_run(const char *run_dir, struct folder_locks *locks, struct error *err);
int folders_mend_pin(const char *pin_dir, struct folder_locks *locks, struct error *err);
void folders_unlock(struct folder_locks *locks);
