#include "fleet/membership.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "dataplane/service_ring.h"
#include "fleet/etcd_json.h"

static int check_services(const struct config *config, const char *name, bool named,
			  struct error *err)
{
	struct error why;

	/* A balancer's own file, stored by mistake, must not take every service down. */
	if (!config->service_count && !named)
		return error_set(err, -EINVAL, "%s: the value has no `services`", name);
	for (size_t i = 0; i < config->service_count; i++)
		if (service_ring_check(&config->services[i], &why))
			return error_set(err, -EINVAL, "%s: %s", name, why.text);
	return 0;
}

int membership_read_services(const json_t *entry, struct config **out, struct error *err)
{
	const char *name = etcd_entry_name(entry);
	struct config *config = NULL;
	size_t size;
	char *text = etcd_entry_value(entry, &size);
	int result;

	if (!text)
		return error_system(err, -ENOMEM, "%s", name);
	result = config_parse(name, text, size, &config, err)
			 ?: check_services(config, name, memmem(text, size, "services", 8), err);
	if (result)
		config_free(config);
	else
		*out = config;
	free(text);
	return result;
}

static int read_weight(const json_t *entry, uint16_t *out, struct error *err)
{
	size_t size;
	char *text = etcd_entry_value(entry, &size), *end;
	unsigned long weight;
	int result = 0;

	if (!text)
		return error_system(err, -ENOMEM, "%s", etcd_entry_name(entry));
	weight = strtoul(text, &end, 10);
	end += strspn(end, " \t\r\n");
	if (!isdigit((unsigned char)text[strspn(text, " \t")]) || end != text + size ||
	    weight > UINT16_MAX)
		result =
			error_set(err, -EINVAL, "%s: weight \"%.40s\" is not a number from 0 to %d",
				  etcd_entry_name(entry), text, UINT16_MAX);
	*out = weight;
	free(text);
	return result;
}

int membership_read_backend(const json_t *entry, struct registration *out, struct error *err)
{
	const char *name = etcd_entry_name(entry) ?: "", *service = NULL, *slash = NULL;

	*out = (struct registration){ 0 };
	if (!strncmp(name, KEY_BACKENDS, strlen(KEY_BACKENDS))) {
		service = name + strlen(KEY_BACKENDS);
		slash = strrchr(service, '/');
	}
	if (!slash || slash == service || slash - service >= CONFIG_NAME_SIZE ||
	    endpoint_parse(slash + 1, &out->endpoint))
		return error_set(err, -EINVAL,
				 "%.300s: expected " KEY_BACKENDS "SERVICE/ADDRESS[:PORT]", name);
	memcpy(out->service, service, slash - service);
	return read_weight(entry, &out->weight, err);
}

int membership_check(const json_t *entry, struct error *err)
{
	struct registration registration;
	struct config *services = NULL;
	int result;

	if (strcmp(etcd_entry_name(entry), KEY_SERVICES))
		return membership_read_backend(entry, &registration, err);
	result = membership_read_services(entry, &services, err);
	if (!result)
		config_free(services);
	return result;
}

/* A backend that is also listed keeps the rest of its listing, so it can be drained or named. */
static int add_registered(struct config *config, const json_t *entry, struct error *err)
{
	struct config_backend backend = { 0 }, *listed;
	struct registration registration;
	struct config_service *service;
	struct error why;
	int result = membership_read_backend(entry, &registration, err);

	if (result)
		return result;
	service = config_find_service(config, registration.service);
	if (!service)
		return error_set(err, -ENOENT, "%s: there is no service \"%s\"",
				 etcd_entry_name(entry), registration.service);
	result = config_pick_backend(service, &registration.endpoint, &listed, &why);
	if (result == -ENOTUNIQ)
		return error_set(err, result, "%s: %s", etcd_entry_name(entry), why.text);
	if (!result) {
		listed->weight = registration.weight;
		return 0;
	}
	backend.address = registration.endpoint.address;
	backend.port = registration.endpoint.port;
	backend.weight = registration.weight;
	result = config_add_backend(config, service, &backend, &why);
	if (!result && (result = service_ring_check(service, &why)))
		config_remove_backend(service, &service->backends[service->backend_count - 1]);
	return result ? error_set(err, result, "%s: %s", etcd_entry_name(entry), why.text) : 0;
}

static int by_text(const void *a, const void *b)
{
	return strcmp(*(const char *const *)a, *(const char *const *)b);
}

/* In the order of their names, not of their arrival: `jump` and `modulo` depend on it. */
static int add_all_registered(struct config *config, json_t *membership, json_t *errors)
{
	const char **names = calloc(json_object_size(membership) + 1, sizeof(*names)), *name;
	size_t count = 0;
	struct error why;
	json_t *entry;
	int result = 0;

	if (!names)
		return -ENOMEM;
	json_object_foreach(membership, name, entry)
		if (strcmp(name, KEY_SERVICES))
			names[count++] = name;
	qsort(names, count, sizeof(*names), by_text);
	for (size_t i = 0; i < count && result != -ENOMEM; i++) {
		result = add_registered(config, json_object_get(membership, names[i]), &why);
		if (result)
			json_array_append_new(errors, etcd_printable(why.text, strlen(why.text)));
	}
	free(names);
	return result == -ENOMEM ? result : 0;
}

static bool takes_flows(const struct config_service *service)
{
	for (size_t i = 0; i < service->backend_count; i++)
		if (service->backends[i].weight && !service->backends[i].drain)
			return true;
	return false;
}

int membership_combine(json_t *membership, const struct config *file,
		       const struct membership_notes *notes, struct config **out, struct error *err)
{
	const json_t *entry = json_object_get(membership, KEY_SERVICES);
	struct config *published = NULL, *config;
	int result = entry ? membership_read_services(entry, &published, err) : 0;

	if (result)
		return result;
	notes = notes ?: &(const struct membership_notes){ 0 };
	config = config_combine(file, published ?: file);
	config_free(published);
	for (size_t i = 0; config && i < config->service_count; i++)
		if (!takes_flows(&config->services[i]))
			json_object_set(notes->dependent, config->services[i].name, json_true());
	if (!config || add_all_registered(config, membership, notes->errors)) {
		config_free(config);
		return error_system(err, -ENOMEM, "cannot combine the services");
	}
	*out = config;
	return 0;
}

static void swap_backends(struct config_service *a, struct config_service *b)
{
	struct config_service before = *a;

	a->backends = b->backends;
	a->backend_count = b->backend_count;
	b->backends = before.backends;
	b->backend_count = before.backend_count;
}

int membership_combine_history(json_t *present, json_t *past, const struct config *file,
			       struct config **out)
{
	const struct membership_notes none = { 0 };
	struct config *then = NULL;
	struct error ignored;
	int result = membership_combine(past, file, &none, &then, &ignored)
			     ?: membership_combine(present, file, &none, out, &ignored);

	for (size_t i = 0; !result && i < (*out)->service_count; i++) {
		struct config_service *service = &(*out)->services[i];
		struct config_service *earlier = config_find_service(then, service->name);

		if (!service->second_chance)
			continue;
		if (earlier && earlier->backend_count <= service->table_size)
			swap_backends(service, earlier);
		else
			service->backend_count = 0;
	}
	config_free(then);
	return result;
}

int64_t membership_revision(const json_t *membership)
{
	return etcd_number(json_object_get(membership, KEY_SERVICES), "revision");
}
