/* `top --clients`: the heaviest senders. Their shares come from a sample of the packets, taken as
 * `trace` takes it, and their rates from those shares of the counted packets. */
#pragma once

#include <jansson.h>
#include <stdio.h>

#include "lib/error.h"

struct clients;

/* `service` may be NULL. */
int clients_open(const char *pin_dir, const char *service, struct clients **out, struct error *err);
void clients_close(struct clients *clients);

/* Takes in what has been sampled. Call it about every CLIENTS_POLL_MS. */
enum {
	CLIENTS_POLL_MS = 20
};
int clients_poll(struct clients *clients, struct error *err);

/* Adds "sampled" and "clients" to the result of rates_between(), and starts a new sample. */
void clients_report(struct clients *clients, json_t *rates);
void clients_print(FILE *out, const json_t *rates);
