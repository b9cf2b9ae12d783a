#include "config/agent_file.h"

#include <errno.h>
#include <stdlib.h>

#include "config/reader.h"
#include "lib/text.h"

enum {
	ADDRESS,
	INTERFACES,
	FROM,
	GUE_PORT,
	KEY_COUNT
};

static const char *const keys[KEY_COUNT + 1] = {
	[ADDRESS] = "address",
	[INTERFACES] = "interfaces",
	[FROM] = "from",
	[GUE_PORT] = "gue_port",
};
static const struct schema schema = { .what = "the agent's file", .keys = keys };

static void read_sources(struct reader *r, struct field list, struct agent_file *file)
{
	size_t count = read_count(r, list, 1, CONFIG_MAX_ADDRESSES);

	file->sources = reader_allocate(r, count, sizeof(*file->sources));
	FOR_EACH_ITEM(r, item, list) {
		const char *text = read_scalar(r, item);

		if (text && address_parse_prefix(text, &file->sources[file->source_count++]))
			reader_refuse(r, item,
				      "is not an address, or a prefix such as 10.0.2.0/24");
	}
}

static void read_tunnels(struct reader *r, const struct field *fields, struct agent_file *file)
{
	read_together(r, fields[INTERFACES], fields[FROM]);
	if (!fields[INTERFACES].node)
		return;
	read_count(r, fields[INTERFACES], 1, CONFIG_MAX_INTERFACES);
	FOR_EACH_ITEM(r, item, fields[INTERFACES])
		read_text(r, item, file->interfaces[file->interface_count++], IF_NAMESIZE);
	read_sources(r, fields[FROM], file);
	read_count(r, fields[GUE_PORT], 0, AGENT_MAX_PORTS);
	FOR_EACH_ITEM(r, item, fields[GUE_PORT]) {
		uint16_t port = read_number(r, item, 1, UINT16_MAX, 0);

		for (size_t i = 0; i < file->gue_port_count; i++)
			if (file->gue_ports[i] == port)
				reader_refuse(r, item, "is listed twice");
		file->gue_ports[file->gue_port_count++] = port;
	}
}

static int read_root(struct reader *r, const struct node *root, struct agent_file *file)
{
	struct field fields[KEY_COUNT];
	size_t count;

	if (!root)
		return error_set(r->err, -EINVAL,
				 "%s:1:1: the file is empty; it needs a line such as "
				 "\"address: 192.0.2.10\"",
				 r->name);
	read_mapping(r, root, &schema, fields);
	read_require(r, root, fields[ADDRESS], "192.0.2.10");
	count = read_count(r, fields[ADDRESS], 1, CONFIG_MAX_ADDRESSES);
	file->addresses = reader_allocate(r, count, sizeof(*file->addresses));
	FOR_EACH_ITEM(r, item, fields[ADDRESS])
		read_address(r, item, &file->addresses[file->address_count++]);
	read_tunnels(r, fields, file);
	return r->code;
}

int agent_file_load(const char *path, struct agent_file *out, struct error *err)
{
	struct reader r = { .name = path,
			    .err = err,
			    .schemas = (const struct schema *const[]){ &schema, NULL } };
	struct document *document = NULL;
	char *text = NULL;
	int result;

	*out = (struct agent_file){ 0 };
	result = text_load(path, &text, err) ?: document_parse(path, text, &document, err);
	if (!result)
		result = read_root(&r, document_root(document), out);
	document_free(document);
	free(text);
	return result;
}

void agent_file_free(struct agent_file *file)
{
	free(file->sources);
	free(file->addresses);
}
