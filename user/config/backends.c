/* Finding a service's backends, and adding and removing them under the rules that hold for a file.
 */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "config/rules.h"
#include "lib/text.h"

struct config_backend *config_find_endpoint(const struct config_service *service,
					    const struct endpoint *endpoint)
{
	for (size_t i = 0; i < service->backend_count; i++)
		if (service->backends[i].port == endpoint->port &&
		    address_equal(&service->backends[i].address, &endpoint->address))
			return &service->backends[i];
	return NULL;
}

/* Port 0 stands for any. */
static bool listens_on(const struct config_service *service, const struct config_backend *backend,
		       uint16_t port)
{
	uint16_t fixed = config_backend_port(service, backend);

	if (!port || fixed)
		return !port || port == fixed;
	for (size_t i = 0; i < service->port_count; i++)
		if (service->ports[i].first <= port && port <= service->ports[i].last)
			return true;
	return false;
}

int config_pick_backend(const struct config_service *service, const struct endpoint *endpoint,
			struct config_backend **out, struct error *err)
{
	struct config_backend *found = NULL;

	*out = config_find_endpoint(service, endpoint);
	if (*out)
		return 0;
	for (size_t i = 0; i < service->backend_count; i++) {
		struct config_backend *backend = &service->backends[i];

		if (!address_equal(&backend->address, &endpoint->address) ||
		    !listens_on(service, backend, endpoint->port))
			continue;
		if (found)
			return error_set(err, -ENOTUNIQ,
					 "service %s has several backends at %s; add the port, as "
					 "in %s or %s",
					 QUOTED(service->name), ADDRESS_TEXT(&endpoint->address),
					 BACKEND_TEXT(found), BACKEND_TEXT(backend));
		found = backend;
	}
	*out = found;
	if (!found)
		return error_set(err, -ENOENT, "service %s has no backend %s",
				 QUOTED(service->name), BACKEND_TEXT(endpoint));
	return 0;
}

static int check_room(const struct config *config, const struct config_service *service,
		      struct error *err)
{
	size_t total = 0;

	for (size_t i = 0; i < config->service_count; i++)
		total += config->services[i].backend_count;
	if (service->backend_count >= CONFIG_MAX_BACKENDS)
		return error_set(err, -E2BIG, "service %s is at the limit of %d backends",
				 QUOTED(service->name), CONFIG_MAX_BACKENDS);
	if (service->backend_count >= service->table_size)
		return error_set(
			err, -E2BIG,
			"service %s has a backend for each of its %u slots; raise table_size",
			QUOTED(service->name), service->table_size);
	if (total >= CONFIG_MAX_TOTAL_BACKENDS)
		return error_set(err, -E2BIG, "the services are at the limit of %d backends in all",
				 CONFIG_MAX_TOTAL_BACKENDS);
	return 0;
}

/* `identity` is the name of `added`, or else its address. */
static const char *conflict(const struct config_backend *added, const char *identity,
			    const struct config_backend *other)
{
	if (*other->name ? !strcmp(other->name, identity)
			 : *added->name && !strcmp(BACKEND_TEXT(other), identity))
		return "the same name";
	if (!added->quic_id_size || !other->quic_id_size)
		return NULL;
	if (added->quic_id_size != other->quic_id_size)
		return "a quic_id of another length";
	return memcmp(added->quic_id, other->quic_id, added->quic_id_size) ? NULL
									   : "the same quic_id";
}

static int check_backend(const struct config_service *service, const struct config_backend *backend,
			 struct error *err)
{
	const struct endpoint destination = rules_destination(service, backend);
	const char *address = BACKEND_TEXT(backend);
	const char *fault = rules_address_fault(&backend->address);

	if (fault)
		return error_set(err, -EINVAL, "backend %s %s", address, fault);
	if (rules_has_control(backend->name) || rules_has_control(backend->zone))
		return error_set(err, -EINVAL,
				 "backend %s has a control character in its name or zone", address);
	for (size_t i = 0; i < service->backend_count; i++) {
		struct endpoint taken = rules_destination(service, &service->backends[i]);

		if (!memcmp(&taken, &destination, sizeof(taken)))
			return error_set(err, -EEXIST, "service %s already has backend %s",
					 QUOTED(service->name),
					 BACKEND_TEXT(&service->backends[i]));
	}
	for (size_t i = 0; i < service->backend_count; i++) {
		fault = conflict(backend, *backend->name ? backend->name : address,
				 &service->backends[i]);
		if (fault)
			return error_set(err, -EINVAL,
					 "cannot add %s to service %s: backend %s has %s", address,
					 QUOTED(service->name), BACKEND_TEXT(&service->backends[i]),
					 fault);
	}
	return 0;
}

int config_add_backend(struct config *config, struct config_service *service,
		       const struct config_backend *backend, struct error *err)
{
	int code = rules_backend_fits(service, backend, err) ?: check_backend(service, backend, err) ?: check_room(config, service, err);
	struct config_backend *grown;

	if (code)
		return code;
	grown = reallocarray(service->backends, service->backend_count + 1, sizeof(*grown));
	if (!grown)
		return error_system(err, -ENOMEM, "cannot add a backend");
	service->backends = grown;
	grown[service->backend_count++] = *backend;
	return 0;
}

void config_remove_backend(struct config_service *service, struct config_backend *backend)
{
	size_t after = --service->backend_count - (backend - service->backends);

	memmove(backend, backend + 1, after * sizeof(*backend));
}
