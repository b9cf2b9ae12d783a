/* Prints one service of the daemon's status, with its backends. */
#pragma once

#include <jansson.h>
#include <stdbool.h>

/* `guards` is that section of the status, or NULL. */
void status_print_service(const json_t *service, const json_t *guards);
/* Prints `lead` and the guards that are set, with no line end. False if none is. */
bool status_print_guards(const json_t *guards, const char *lead);
