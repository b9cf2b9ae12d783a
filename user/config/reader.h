/* Typed values from a document. The first fault is kept and later ones are ignored, so a run of
 * reads needs one test at its end. A read that fails, or whose key is absent, gives `standard` or
 * leaves its target alone. */
#pragma once

#include "config/config.h"
#include "config/document.h"
#include "lib/item_set.h"

/* What becomes of the list files that a text names. */
enum reader_files {
	FILES_READ,
	FILES_NAMED,   /* their names are kept, and they count as empty */
	FILES_REFUSED, /* the same, but a service may not have one */
};

struct reader {
	const char *name;
	struct error *err;
	const struct schema *const *schemas; /* all of them, ending in NULL */
	config_service_check *check;         /* may be NULL */
	enum reader_files files;
	struct item_set lists; /* those made so far; see read_guards.c */
	size_t prefix_count;
	int code; /* of the first fault */
};

struct field {
	const char *key;
	const struct node *node; /* NULL: absent */
};

/* The keys that one kind of mapping may have. */
struct schema {
	const char *what;        /* "a service" */
	const char *const *keys; /* at most 32, ending in NULL */
	bool templates;          /* other keys may hold anchors for use elsewhere */
};

void reader_fail(struct reader *r, const struct node *at, const char *format, ...)
	__attribute__((format(printf, 3, 4)));
/* Fails with: KEY "VALUE" and then the message. */
void reader_refuse(struct reader *r, struct field field, const char *format, ...)
	__attribute__((format(printf, 3, 4)));
/* Returns `memory`, and fails if it is NULL. */
void *reader_need(struct reader *r, void *memory);
/* Zeroed; NULL after any fault. */
void *reader_allocate(struct reader *r, size_t count, size_t size);

/* Fills a field for each key of the schema, following merge keys. */
void read_mapping(struct reader *r, const struct node *node, const struct schema *schema,
		  struct field *fields);
void read_require(struct reader *r, const struct node *mapping, struct field field,
		  const char *example);

/* A lone value counts as a list of one. Iteration ends at a fault. */
size_t read_count(struct reader *r, struct field list, size_t least, size_t most);
struct field read_first(struct field list);
struct field read_next(struct field list, struct field item);
struct field read_nth(struct field list, size_t index);
#define FOR_EACH_ITEM(r, item, list)                                                               \
	for (struct field item = read_first(list); (item).node && !(r)->code;                      \
	     (item) = read_next(list, item))

/* NULL if absent, or after a fault. */
const char *read_scalar(struct reader *r, struct field field);
/* Absent, or a word such as off or none. */
bool read_is_off(struct field field);

uint32_t read_number(struct reader *r, struct field field, uint32_t least, uint32_t most,
		     uint32_t standard);
uint32_t read_duration(struct reader *r, struct field field, uint32_t least, uint32_t most,
		       uint32_t standard);
struct config_range read_range(struct reader *r, struct field field, uint16_t least, uint16_t most);
int read_keyword(struct reader *r, struct field field, const char *const *words, int standard);
bool read_boolean(struct reader *r, struct field field, bool standard);
void read_address(struct reader *r, struct field field, struct address *out);
/* ADDRESS or ADDRESS:PORT. */
void read_endpoint(struct reader *r, struct field field, struct address *address, uint16_t *port);
/* Up to `most` different addresses; returns how many. */
size_t read_distinct_addresses(struct reader *r, struct field list, struct address *out,
			       size_t most);
/* A network or a lone address, with its host bits cleared. */
void read_prefix(struct reader *r, struct field field, struct prefix *out);
void read_mac(struct reader *r, struct field field, uint8_t mac[6]);
/* read_data() allows control characters, and never shows the value. Neither allows "". */
void read_text(struct reader *r, struct field field, char *out, size_t size);
void read_data(struct reader *r, struct field field, char *out, size_t size);
/* Fails if only one of the two is present. */
void read_together(struct reader *r, struct field a, struct field b);
