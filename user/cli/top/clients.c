#include "cli/top/clients.h"

#include <errno.h>
#include <stdlib.h>

#include "cli/top/rates.h"
#include "dataplane/tracer.h"
#include "lib/item_set.h"
#include "lib/json_field.h"

enum {
	SAMPLE_RATE = 2000, /* on each CPU */
	MOST_SENDERS = 200000,
	SHOWN = 20,
};

struct sender {
	struct prefix client; /* as `rate_limit` knows it */
	uint64_t packets, bytes, dropped;
};

struct clients {
	struct tracer *tracer;
	struct item_set senders;
	uint64_t sampled;
};

int clients_open(const char *pin_dir, const char *service, struct clients **out, struct error *err)
{
	const struct tracer_options options = { pin_dir, service, .rate = SAMPLE_RATE };
	struct clients *clients = calloc(1, sizeof(*clients));
	int result;

	if (!clients)
		return error_system(err, -ENOMEM, "cannot sample the clients");
	clients->senders.key_size = sizeof(struct prefix);
	result = tracer_open(&options, &clients->tracer, err);
	if (result)
		free(clients);
	else
		*out = clients;
	return result;
}

void clients_close(struct clients *clients)
{
	if (!clients)
		return;
	tracer_close(clients->tracer);
	item_set_clear(&clients->senders, free);
	free(clients);
}

/* A heavy sender shows itself long before the set is full. */
static void count_packet(void *context, const struct traced_packet *packet)
{
	const struct address *address = &packet->verdict.client;
	struct prefix client = prefix_of(address, address->family == AF_INET ? 32 : 64);
	struct clients *clients = context;
	struct sender *sender;

	if (!packet->service || packet->verdict.is_reply)
		return;
	clients->sampled++;
	sender = clients->senders.count < MOST_SENDERS
			 ? item_set_obtain(&clients->senders, &client, sizeof(*sender))
			 : item_set_find(&clients->senders, &client);
	if (!sender)
		return;
	sender->packets++;
	sender->bytes += packet->size;
	sender->dropped += packet->verdict.outcome >= LB_FIRST_DROP;
}

int clients_poll(struct clients *clients, struct error *err)
{
	return tracer_poll(clients->tracer, count_packet, clients, err);
}

static int heaviest_first(const void *a, const void *b)
{
	const struct sender *first = *(void *const *)a, *second = *(void *const *)b;

	return (first->packets < second->packets) - (first->packets > second->packets);
}

static double packets_per_second(const json_t *rates)
{
	const json_t *services = json_object_get(rates, "services");
	double total = 0;

	for (size_t i = 0; i < json_array_size(services); i++)
		total += rates_number(json_array_get(services, i), "packets_per_second") +
			 rates_number(json_array_get(services, i), "drops_per_second");
	return total;
}

static json_t *describe(const struct sender *sender, double sampled, double total)
{
	const struct prefix *client = &sender->client;
	double scale = total / sampled;

	return json_pack("{ss sf sf sf sf}", "client",
			 client->address.family == AF_INET ? ADDRESS_TEXT(&client->address)
							   : PREFIX_TEXT(client),
			 "share", sender->packets / sampled, "packets_per_second",
			 sender->packets * scale, "bits_per_second", 8 * sender->bytes * scale,
			 "drops_per_second", sender->dropped * scale);
}

void clients_report(struct clients *clients, json_t *rates)
{
	struct item_set *senders = &clients->senders;
	double total = packets_per_second(rates);
	json_t *list = json_array();

	if (senders->count)
		qsort(senders->items, senders->count, sizeof(*senders->items), heaviest_first);
	for (size_t i = 0; i < senders->count && i < SHOWN; i++)
		json_array_append_new(list, describe(senders->items[i], clients->sampled, total));
	json_object_set_new(rates, "sampled", json_integer(clients->sampled));
	json_object_set_new(rates, "clients", list);
	item_set_clear(senders, free);
	clients->sampled = 0;
}

void clients_print(FILE *out, const json_t *rates)
{
	const json_t *list = json_object_get(rates, "clients");

	fprintf(out, "The heaviest senders, estimated from %lld packets\n\n",
		json_field_number(rates, "sampled"));
	fprintf(out, "%-26s %6s %11s %13s %11s\n", "CLIENT", "SHARE", "PKT/S", "BIT/S", "DROP/S");
	for (size_t i = 0; i < json_array_size(list); i++) {
		const json_t *one = json_array_get(list, i);

		fprintf(out, "%-26s %5.1f%% %11.0f %13.0f %11.0f\n", json_field_text(one, "client"),
			100 * rates_number(one, "share"), rates_number(one, "packets_per_second"),
			rates_number(one, "bits_per_second"),
			rates_number(one, "drops_per_second"));
	}
}
