/* YAML as a tree that knows its lines and columns. An alias shares the contents of its anchor, and
 * the limits count it as a copy, so that walking the whole tree takes bounded time and stack. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "lib/error.h"

enum {
	DOCUMENT_MAX_DEPTH = 32,
	DOCUMENT_MAX_NODES = 4000000,
	DOCUMENT_MAX_SCALAR = 4096,
	DOCUMENT_MAX_ANCHORS = 100000,
	DOCUMENT_MAX_DIRECTIVES = 100,
};

enum node_kind {
	NODE_EMPTY, /* nothing was written */
	NODE_NULL,  /* null or ~ */
	NODE_SCALAR,
	NODE_LIST,
	NODE_MAPPING,
};

struct node {
	enum node_kind kind : 8;
	bool aliased;   /* an alias refers to it */
	uint32_t count; /* children */
	uint32_t line, column;
	union {
		const char *text;         /* of the first three kinds */
		const struct node *first; /* a mapping's keys and values alternate */
	};
	const struct node *next;
};

struct document;

/* `text` comes from lib/text.h, and is changed. */
int document_parse(const char *name, char *text, struct document **out, struct error *err);
void document_free(struct document *document);

/* NULL if the file holds nothing but comments. */
const struct node *document_root(const struct document *document);
