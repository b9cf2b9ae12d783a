#include "plan/service_table.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "ring/movement.h"

static void describe_backends(struct service_table *table, const bool *healthy)
{
	const struct config_service *service = table->service;

	service_ring_usable(service, healthy, table->usable);
	for (size_t i = 0; i < service->backend_count; i++) {
		const struct config_backend *backend = &service->backends[i];
		const char *health = !healthy || healthy[i] ? "up" : "down";

		if (backend->backup && !table->usable[i] && (!healthy || healthy[i]))
			health = "standby";
		endpoint_format(&backend->address, backend->port, table->backends[i].address);
		table->backends[i].state = backend->drain ? "draining" : health;
		table->weights[i] = table->usable[i] ? backend->weight : 0;
	}
}

int service_table_build(struct service_table *table, const struct config_service *service,
			const bool *healthy, struct error *err)
{
	size_t room = service->backend_count + 1;
	int status;

	*table = (struct service_table){
		.service = service,
		.owners = calloc(service->table_size, sizeof(*table->owners)),
		.backends = calloc(room, sizeof(*table->backends)),
		.usable = calloc(room, sizeof(*table->usable)),
		.weights = calloc(room, sizeof(*table->weights)),
		.slots = calloc(room, sizeof(*table->slots)),
	};
	if (!table->owners || !table->backends || !table->usable || !table->weights ||
	    !table->slots)
		return error_set(err, -ENOMEM, "out of memory");
	describe_backends(table, healthy);
	status = service_ring_new(service, &table->ring, err);
	if (status)
		return status;
	if (ring_table(table->ring, table->usable, table->owners))
		return error_set(err, -ENOMEM, "out of memory");
	ring_count_slots(table->owners, service->table_size, table->slots, service->backend_count);
	return 0;
}

void service_table_release(struct service_table *table)
{
	free(table->slots);
	free(table->weights);
	free(table->usable);
	free(table->backends);
	free(table->owners);
	ring_free(table->ring);
}

double service_table_share(const struct service_table *table, size_t backend)
{
	return (double)table->slots[backend] / table->service->table_size;
}

int service_table_width(const struct service_table *table)
{
	size_t width = strlen("BACKEND");

	for (size_t i = 0; table->service && i < table->service->backend_count; i++)
		if (strlen(table->backends[i].address) > width)
			width = strlen(table->backends[i].address);
	return width;
}

json_t *service_table_json(const struct config_backend *backend, json_t *more)
{
	json_t *object = json_pack("{ss}", "address", ADDRESS_TEXT(&backend->address));

	if (backend->port)
		json_object_set_new(object, "port", json_integer(backend->port));
	json_object_update_new(object, more);
	if (backend->backup)
		json_object_set_new(object, "backup", json_true());
	if (backend->name[0])
		json_object_set_new(object, "name", json_string(backend->name));
	if (backend->zone[0])
		json_object_set_new(object, "zone", json_string(backend->zone));
	return object;
}
