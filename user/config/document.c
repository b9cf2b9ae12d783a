/* Built from libyaml's events, because its own loader has no limits and finds anchors in
 * quadratic time. */
#include "config/document.h"

#include <errno.h>
#include <search.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <yaml.h>

#include "config/mend.h"
#include "config/syntax.h"
#include "lib/pool.h"
#include "lib/text.h"

struct document {
	struct pool pool;
	const struct node *root;
};

struct anchor {
	const char *name;
	struct node *node;
	uint32_t nodes, height; /* with its aliases expanded */
};

/* A list or mapping whose end has not come yet. */
struct level {
	struct node *node, *last;
	const char *anchor;
	uint32_t nodes_before, height;
};

struct builder {
	const char *name;
	struct error *err;
	struct document *document;
	yaml_event_t event;
	void *anchors;
	uint32_t anchor_count, nodes, depth;
	struct level levels[DOCUMENT_MAX_DEPTH];
};

__attribute__((format(printf, 2, 3))) static int refuse(struct builder *b, const char *format, ...)
{
	char message[sizeof(b->err->text)];
	va_list args;

	va_start(args, format);
	vsnprintf(message, sizeof(message), format, args);
	va_end(args);
	return error_set(b->err, -EINVAL, "%s:%zu:%zu: %s", b->name, b->event.start_mark.line + 1,
			 b->event.start_mark.column + 1, message);
}

static bool is_in_secret(const struct builder *b)
{
	const struct level *level = b->depth ? &b->levels[b->depth - 1] : NULL;

	return level && level->node->kind == NODE_MAPPING && level->node->count % 2 &&
	       level->last->kind == NODE_SCALAR && syntax_is_secret(level->last->text);
}
#define SHOWN(b, text) (is_in_secret(b) ? "(a secret)" : QUOTED(text))

/* A copy that lasts as long as the document. */
static void *keep(struct builder *b, const void *bytes, size_t size)
{
	return pool_copy(&b->document->pool, bytes, size);
}

static int keep_text(struct builder *b, const yaml_char_t *text, const char **out)
{
	size_t length = text ? strlen((const char *)text) : 0;

	if (length > DOCUMENT_MAX_SCALAR)
		return refuse(b, "%s is longer than the limit of %d bytes",
			      SHOWN(b, (const char *)text), DOCUMENT_MAX_SCALAR);
	*out = text ? keep(b, text, length + 1) : NULL;
	return text && !*out ? -ENOMEM : 0;
}

static int compare_anchors(const void *a, const void *b)
{
	return strcmp(((const struct anchor *)a)->name, ((const struct anchor *)b)->name);
}

/* A later anchor of the same name replaces the earlier one. */
static int define_anchor(struct builder *b, const struct anchor *anchor)
{
	struct anchor *copy, **entry;

	if (!anchor->name)
		return 0;
	if (++b->anchor_count > DOCUMENT_MAX_ANCHORS)
		return refuse(b, "more anchors than the limit of %d", DOCUMENT_MAX_ANCHORS);
	copy = keep(b, anchor, sizeof(*anchor));
	entry = copy ? tsearch(copy, &b->anchors, compare_anchors) : NULL;
	if (!entry)
		return -ENOMEM;
	**entry = *anchor;
	return 0;
}

static void raise_parent(struct builder *b, uint32_t height)
{
	if (b->depth && b->levels[b->depth - 1].height <= height)
		b->levels[b->depth - 1].height = height + 1;
}

/* Adds a copy of `content->node` at the place of the current event, and points `content` at it. */
static int append(struct builder *b, struct anchor *content)
{
	struct level *parent = b->depth ? &b->levels[b->depth - 1] : NULL;
	struct node *node;

	if (b->depth + content->height > DOCUMENT_MAX_DEPTH)
		return refuse(b, "nesting is deeper than the limit of %d", DOCUMENT_MAX_DEPTH);
	b->nodes += content->nodes;
	if (b->nodes > DOCUMENT_MAX_NODES)
		return refuse(b,
			      "more keys and values, with aliases expanded, than the limit of %d",
			      DOCUMENT_MAX_NODES);
	node = content->node = keep(b, content->node, sizeof(*node));
	if (!node)
		return -ENOMEM;
	node->line = b->event.start_mark.line + 1;
	node->column = b->event.start_mark.column + 1;
	node->next = NULL;
	raise_parent(b, content->height);
	if (parent) {
		*(parent->last ? &parent->last->next : &parent->node->first) = node;
		parent->last = node;
		parent->node->count++;
	} else if (node->kind != NODE_EMPTY) {
		if (b->document->root)
			return refuse(b, "a second YAML document starts here; remove the \"---\" "
					 "and join the two");
		b->document->root = node;
	}
	return 0;
}

static enum node_kind scalar_kind(const yaml_event_t *event)
{
	const char *text = (const char *)event->data.scalar.value;

	if (event->data.scalar.style != YAML_PLAIN_SCALAR_STYLE)
		return NODE_SCALAR;
	if (!*text)
		return NODE_EMPTY;
	return !strcmp(text, "~") || !strcasecmp(text, "null") ? NODE_NULL : NODE_SCALAR;
}

/* Tags such as !include or !vault ask for something that this reader does not do. */
static int check_tag(struct builder *b, const yaml_char_t *tag)
{
	static const char standard[] = "tag:yaml.org,2002:";
	const char *text = (const char *)tag;

	if (!text || (!strncmp(text, standard, strlen(standard)) && !strstr(text, ":binary")))
		return 0;
	return refuse(b,
		      "the YAML tag %s is not supported; write the value itself, in quotes if "
		      "it starts with \"!\"",
		      SHOWN(b, text));
}

static int add_scalar(struct builder *b)
{
	char *text = (char *)b->event.data.scalar.value;
	struct node node = { .kind = scalar_kind(&b->event) };
	struct anchor content = { .node = &node, .nodes = 1 };

	if (strlen(text) != b->event.data.scalar.length)
		return refuse(b, "%s is followed by a NUL character; remove it", SHOWN(b, text));
	mend_restore(text);
	if (strstr(text, TEXT_UNREADABLE))
		return refuse(b, "%s holds a byte that is not UTF-8 text; save the file as UTF-8",
			      SHOWN(b, text));
	return check_tag(b, b->event.data.scalar.tag)
		?: keep_text(b, b->event.data.scalar.value, &node.text)
		?: keep_text(b, b->event.data.scalar.anchor, &content.name)
		?: append(b, &content) ?: define_anchor(b, &content);
}

static int add_alias(struct builder *b)
{
	struct anchor content = { .name = (const char *)b->event.data.alias.anchor };
	struct anchor **entry = tfind(&content, &b->anchors, compare_anchors);

	if (!entry)
		return refuse(b,
			      "alias %s has no anchor that ends before it; define it above with &",
			      SHOWN(b, content.name));
	content = **entry;
	content.node->aliased = true;
	return append(b, &content);
}

static int open_level(struct builder *b, enum node_kind kind, const yaml_char_t *anchor,
		      const yaml_char_t *tag)
{
	struct node node = { .kind = kind };
	struct anchor content = { .node = &node, .nodes = 1, .height = 1 };
	int code = check_tag(b, tag) ?: keep_text(b, anchor, &content.name) ?: append(b, &content);

	if (!code)
		b->levels[b->depth++] =
			(struct level){ content.node, NULL, content.name, b->nodes - 1, 1 };
	return code;
}

static int close_level(struct builder *b)
{
	const struct level *level = &b->levels[--b->depth];

	raise_parent(b, level->height);
	return define_anchor(b, &(struct anchor){ level->anchor, level->node,
						  b->nodes - level->nodes_before, level->height });
}

static int add_event(struct builder *b)
{
	switch (b->event.type) {
	case YAML_SCALAR_EVENT:
		return add_scalar(b);
	case YAML_ALIAS_EVENT:
		return add_alias(b);
	case YAML_SEQUENCE_START_EVENT:
		return open_level(b, NODE_LIST, b->event.data.sequence_start.anchor,
				  b->event.data.sequence_start.tag);
	case YAML_MAPPING_START_EVENT:
		return open_level(b, NODE_MAPPING, b->event.data.mapping_start.anchor,
				  b->event.data.mapping_start.tag);
	case YAML_SEQUENCE_END_EVENT:
	case YAML_MAPPING_END_EVENT:
		return close_level(b);
	default:
		return 0;
	}
}

/* Messages quote `text`. */
static int build(struct builder *b, const char *text, const char *mended)
{
	yaml_parser_t parser;
	bool ended = false;
	int code = 0;

	if (!yaml_parser_initialize(&parser))
		return -ENOMEM;
	yaml_parser_set_input_string(&parser, (const yaml_char_t *)mended, strlen(mended));
	while (!code && !ended) {
		if (!yaml_parser_parse(&parser, &b->event)) {
			code = syntax_explain(b->name, text, &parser, b->err);
			break;
		}
		ended = b->event.type == YAML_STREAM_END_EVENT;
		code = add_event(b);
		yaml_event_delete(&b->event);
	}
	yaml_parser_delete(&parser);
	return code;
}

int document_parse(const char *name, char *text, struct document **out, struct error *err)
{
	struct builder b = { name, err, .document = calloc(1, sizeof(*b.document)) };
	char *mended = mend_yaml(text);
	int code = -ENOMEM;

	if (b.document && mended)
		code = syntax_limit_directives(name, text, err) ?: build(&b, text, mended);
	free(mended);
	pool_free_tree(b.anchors);
	if (code) {
		document_free(b.document);
		return code == -ENOMEM ? error_system(err, code, "%s", name) : code;
	}
	*out = b.document;
	return 0;
}

void document_free(struct document *document)
{
	if (document)
		pool_free(&document->pool);
	free(document);
}

const struct node *document_root(const struct document *document)
{
	return document->root;
}
