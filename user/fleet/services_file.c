/* The YAML is cut, not written anew from the parsed services: that would spell out defaults, and
 * so name keys that balancers of an older release refuse. */
#include "fleet/services_file.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <yaml.h>

#include "config/config.h"
#include "fleet/publication.h"
#include "lib/text.h"

/* Leaves `text` with room for the largest publication. */
static int read_file(const char *path, char **text, size_t *size, struct error *err)
{
	int result = text_load(path, text, err);
	char *roomy;

	if (result)
		return result;
	*size = strlen(*text);
	if (*size > PUBLICATION_MAX_SIZE)
		return error_set(err, -E2BIG,
				 "%s: more than the %d bytes that etcd takes in one value; let "
				 "backends register themselves",
				 path, PUBLICATION_MAX_SIZE);
	roomy = realloc(*text, PUBLICATION_MAX_SIZE + 1);
	if (!roomy)
		return error_system(err, -ENOMEM, "%s", path);
	*text = roomy;
	return 0;
}

static yaml_node_pair_t *find_services(yaml_document_t *document, const yaml_node_t *root)
{
	if (!root || root->type != YAML_MAPPING_NODE)
		return NULL;
	for (yaml_node_pair_t *pair = root->data.mapping.pairs.start;
	     pair < root->data.mapping.pairs.top; pair++) {
		const yaml_node_t *key = yaml_document_get_node(document, pair->key);

		if (key->type == YAML_SCALAR_NODE &&
		    !strcmp((const char *)key->data.scalar.value, "services"))
			return pair;
	}
	return NULL;
}

/* Consumes the document. */
static bool emit(yaml_document_t *document, char *text, size_t *size)
{
	yaml_emitter_t emitter;
	bool written;

	if (!yaml_emitter_initialize(&emitter))
		return false;
	yaml_emitter_set_output_string(&emitter, (unsigned char *)text, PUBLICATION_MAX_SIZE, size);
	yaml_emitter_set_unicode(&emitter, true);
	written = yaml_emitter_dump(&emitter, document) && yaml_emitter_close(&emitter);
	yaml_emitter_delete(&emitter);
	return written;
}

static int keep_services(const char *path, yaml_document_t *document, char *text, size_t *size,
			 struct error *err)
{
	yaml_node_t *root = yaml_document_get_root_node(document);
	const yaml_node_pair_t *services = find_services(document, root);

	if (!services)
		return error_set(err, -EINVAL,
				 "%s: no `services` to publish; `services: []` removes them all",
				 path);
	if (root->data.mapping.pairs.top == root->data.mapping.pairs.start + 1)
		return 0;
	*root->data.mapping.pairs.start = *services;
	root->data.mapping.pairs.top = root->data.mapping.pairs.start + 1;
	if (emit(document, text, size))
		return 0;
	return error_set(err, -E2BIG, "%s: the services take more than %d bytes", path,
			 PUBLICATION_MAX_SIZE);
}

static int cut(const char *path, char *text, size_t *size, struct error *err)
{
	yaml_document_t document;
	yaml_parser_t parser;
	int result;

	if (!yaml_parser_initialize(&parser))
		return error_system(err, -ENOMEM, "%s", path);
	yaml_parser_set_input_string(&parser, (unsigned char *)text, *size);
	if (yaml_parser_load(&parser, &document)) {
		result = keep_services(path, &document, text, size, err);
		yaml_document_delete(&document);
	} else {
		result = error_set(err, -EINVAL, "%s: %s", path, parser.problem ?: "out of memory");
	}
	yaml_parser_delete(&parser);
	return result;
}

int services_file_read(const char *path, char **text, size_t *size, struct error *err)
{
	struct config *config = NULL;
	int result = read_file(path, text, size, err)
			 ?: config_parse(path, *text, *size, &config, err)
			 ?: cut(path, *text, size, err);

	config_free(config);
	return result;
}
