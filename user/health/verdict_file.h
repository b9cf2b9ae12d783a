/* Verdicts in the run directory, for the next daemon. */
#pragma once

#include "health/checklist.h"

/* A failure leaves no file, is logged, and is tried again (lib/state_file.h). */
void verdict_file_save(const char *run_dir, const struct checklist *checklist);
/* Gives checks without a verdict the one stored for their service and backend, if any. */
int verdict_file_adopt(const char *run_dir, const struct checklist *checklist, struct error *err);
void verdict_file_remove(const char *run_dir);
