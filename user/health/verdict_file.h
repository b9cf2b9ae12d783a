/* Verdicts in the run directory, for the next daemon. */
#pragma once

#include "health/checklist.h"

int verdict_file_save(const char *run_dir, const struct checklist *checklist, struct error *err);
/* Gives checks without a verdict the one stored for their service and backend, if any. */
int verdict_file_adopt(const char *run_dir, const struct checklist *checklist, struct error *err);
void verdict_file_remove(const char *run_dir);
bool verdict_file_exists(const char *run_dir);
