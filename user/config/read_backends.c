/* A service's `backends`. */
#include <errno.h>

#include "config/rules.h"
#include "config/scalar.h"
#include "config/sections.h"

enum {
	ADDRESS,
	PORT,
	WEIGHT,
	STATE,
	BACKUP,
	NAME,
	MAC,
	QUIC_ID,
	ZONE,
	KEY_COUNT
};

static const char *const keys[KEY_COUNT + 1] = {
	[ADDRESS] = "address", [PORT] = "port",       [WEIGHT] = "weight",
	[STATE] = "state",     [BACKUP] = "backup",   [NAME] = "name",
	[MAC] = "mac",         [QUIC_ID] = "quic_id", [ZONE] = "zone",
};
const struct schema backend_schema = { .what = "a backend", .keys = keys };
static const char *const states[] = { "enabled", "drain", NULL };

/* `shared_size` is that of the service's earlier ids, or 0. */
static void read_quic_id(struct reader *r, struct field field, struct config_backend *backend,
			 uint8_t *shared_size)
{
	const char *text = read_scalar(r, field);

	if (!text)
		return;
	backend->quic_id_size = scalar_hex(text, backend->quic_id, sizeof(backend->quic_id));
	if (!backend->quic_id_size)
		reader_refuse(r, field,
			      "is not a server id; write 1 to %d bytes as pairs of hexadecimal "
			      "digits, such as c4605e",
			      CONFIG_QUIC_ID_SIZE);
	else if (*shared_size && *shared_size != backend->quic_id_size)
		reader_refuse(r, field,
			      "has %u bytes and the service's others have %u; use one length",
			      backend->quic_id_size, *shared_size);
	*shared_size = backend->quic_id_size;
}

static void read_backend(struct reader *r, const struct node *node, struct config_backend *backend,
			 uint8_t *quic_id_size)
{
	struct field fields[KEY_COUNT];

	backend->weight = 1;
	if (node->kind != NODE_MAPPING) {
		read_endpoint(r, (struct field){ "backend", node }, &backend->address,
			      &backend->port);
		return;
	}
	read_mapping(r, node, &backend_schema, fields);
	read_require(r, node, fields[ADDRESS], "10.0.2.21");
	read_endpoint(r, fields[ADDRESS], &backend->address, &backend->port);
	if (backend->port && fields[PORT].node)
		reader_refuse(r, fields[PORT],
			      "is the backend's second port; keep this one or the address's");
	backend->port = read_number(r, fields[PORT], 1, UINT16_MAX, backend->port);
	backend->weight = read_number(r, fields[WEIGHT], 0, UINT16_MAX, backend->weight);
	backend->drain = read_keyword(r, fields[STATE], states, false);
	backend->backup = read_boolean(r, fields[BACKUP], false);
	read_text(r, fields[NAME], backend->name, sizeof(backend->name));
	backend->has_mac = fields[MAC].node != NULL;
	read_mac(r, fields[MAC], backend->mac);
	read_quic_id(r, fields[QUIC_ID], backend, quic_id_size);
	read_text(r, fields[ZONE], backend->zone, sizeof(backend->zone));
}

static void check_distinct(struct reader *r, struct field list,
			   const struct config_service *service)
{
	struct clash clash;
	int code = r->code ? 0 : rules_distinct_backends(service, &clash);

	if (code == -EEXIST)
		reader_fail(
			r, read_nth(list, clash.later).node,
			"backend %s is repeated, first on line %u; remove or change one of them",
			clash.what, read_nth(list, clash.earlier).node->line);
	else if (code)
		r->code = error_system(r->err, code, "%s", r->name);
}

void read_backends(struct reader *r, struct field list, struct config_service *service)
{
	size_t count = read_count(r, list, 0, CONFIG_MAX_BACKENDS);
	uint8_t quic_id_size = 0;
	struct error why;

	service->backends = reader_allocate(r, count, sizeof(*service->backends));
	FOR_EACH_ITEM(r, item, list) {
		struct config_backend *backend = &service->backends[service->backend_count++];

		read_backend(r, item.node, backend, &quic_id_size);
		if (!r->code && rules_backend_fits(service, backend, &why))
			reader_fail(r, item.node, "%s", why.text);
	}
	check_distinct(r, list, service);
}
