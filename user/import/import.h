/* The importers turn an IPVS set-up into a configuration, and never differ from it in silence:
 * every line of the input either carries over, has no bearing on forwarding, or gets a note.
 *
 * Each format is read into the services that the kernel's IPVS would end up with (lvs.h). Where
 * keepalived ignores a line or fills in a default, so does its importer. One translation then
 * decides what those services become, and the result has to pass the reader that `check` uses. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "config/config.h"
#include "lib/item_set.h"
#include "lib/pool.h"

struct place {
	const char *file;
	uint32_t line;
	uint32_t order; /* in which lines were read, across included files */
};

enum note_kind {
	NOTE_LEFT_OUT, /* has no counterpart in the result */
	NOTE_CHANGED,  /* has one that behaves differently */
};

struct note {
	struct place place;
	enum note_kind kind;
	const char *text;
	size_t folded; /* further notes that differ from this one only in numbers and addresses */
};

/* Zero it first, but for `check`, and call import_free() whatever the outcome. */
struct import {
	/* Optional: whether the kernel can hold a configuration. */
	int (*check)(const struct config *config, struct error *err);
	bool translates;    /* a service of the result uses NAT */
	char *yaml;         /* NULL if no service carries over */
	struct note *notes; /* in the order of the input */
	size_t note_count;
	int code; /* of the first fault, which ends the import; later ones are ignored */
	struct error error;
	struct pool pool;
	size_t note_room;
	struct item_set shapes; /* of the notes, to fold them */
};

struct import_options {
	const char *config_id; /* selects keepalived's conditional lines */
	bool no_includes;      /* open no file */
};

/* `text` comes from lib/text.h. Both return import->code. */
int import_ipvs(struct import *import, const char *name, const char *text);
int import_keepalived(struct import *import, const char *name, const char *text,
		      const struct import_options *options);
void import_free(struct import *import);

/* For the importers themselves. */
void import_fail(struct import *import, struct place place, const char *format, ...)
	__attribute__((format(printf, 3, 4)));
void import_note(struct import *import, struct place place, enum note_kind kind, const char *format,
		 ...) __attribute__((format(printf, 4, 5)));
void import_sort_notes(struct import *import);

/* From the import's pool; NULL after any fault. */
void *import_allocate(struct import *import, size_t size);
char *import_text(struct import *import, const char *text, size_t length);
/* Returns `memory`, and records the fault if that is NULL. */
void *import_need(struct import *import, void *memory);

/* Fails, naming `what`, unless `text` is a number from 0 to `most`. */
uint32_t import_number(struct import *import, struct place place, const char *what,
		       const char *text, uint32_t most);
