#include "import/import.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include "config/scalar.h"
#include "lib/text.h"

enum {
	MAX_NOTES = 100000,
	UNFOLDED = 20, /* notes of one shape */
};

/* Notes that differ only in numbers and addresses. */
struct shape {
	uint64_t digest;
	size_t count, last; /* how many are kept, and the index of the latest */
};

void import_fail(struct import *import, struct place place, const char *format, ...)
{
	char message[sizeof(import->error.text)];
	va_list args;

	if (import->code)
		return;
	va_start(args, format);
	vsnprintf(message, sizeof(message), format, args);
	va_end(args);
	import->code =
		error_set(&import->error, -EINVAL, "%s:%u: %s", place.file, place.line, message);
}

void *import_need(struct import *import, void *memory)
{
	if (!memory && !import->code)
		import->code = error_system(&import->error, -ENOMEM, "cannot import");
	return memory;
}

void *import_allocate(struct import *import, size_t size)
{
	return import->code ? NULL : import_need(import, pool_copy(&import->pool, NULL, size));
}

char *import_text(struct import *import, const char *text, size_t length)
{
	return import->code ? NULL : import_need(import, pool_text(&import->pool, text, length));
}

static bool make_room(struct import *import)
{
	size_t room = 2 * import->note_room + 16;
	struct note *grown;

	if (import->note_count < import->note_room)
		return true;
	grown = import_need(import, reallocarray(import->notes, room, sizeof(*grown)));
	if (grown) {
		import->notes = grown;
		import->note_room = room;
	}
	return grown != NULL;
}

static struct shape *shape_of(struct import *import, enum note_kind kind, const char *text)
{
	uint64_t digest = kind;

	for (size_t length; *text; text += length + !!text[length]) {
		length = strcspn(text, " ");
		if (strcspn(text, "0123456789") >= length)
			digest = XXH64(text, length, digest);
	}
	import->shapes.key_size = sizeof(digest);
	return import_need(import, item_set_obtain(&import->shapes, &digest, sizeof(struct shape)));
}

/* Whether an earlier note says the same, or stands for this one too. */
static bool is_folded(struct import *import, const struct shape *shape, struct place place,
		      const char *text)
{
	struct note *last = shape->count ? &import->notes[shape->last] : NULL;

	if (last && last->place.order == place.order && !strcmp(last->text, text))
		return true;
	if (!last || shape->count < UNFOLDED)
		return false;
	last->folded++;
	return true;
}

void import_note(struct import *import, struct place place, enum note_kind kind, const char *format,
		 ...)
{
	char message[sizeof(import->error.text)];
	struct shape *shape;
	const char *text;
	va_list args;

	if (import->note_count == MAX_NOTES)
		import_fail(import, place, "more different notes than the limit of %d", MAX_NOTES);
	va_start(args, format);
	vsnprintf(message, sizeof(message), format, args);
	va_end(args);
	shape = shape_of(import, kind, message);
	if (!shape || is_folded(import, shape, place, message))
		return;
	text = import_text(import, message, strlen(message));
	if (!text || !make_room(import))
		return;
	shape->count++;
	shape->last = import->note_count++;
	import->notes[shape->last] = (struct note){ place, kind, text, 0 };
}

static int compare_notes(const void *left, const void *right)
{
	const struct note *a = left, *b = right;

	if (a->place.order != b->place.order)
		return a->place.order < b->place.order ? -1 : 1;
	return (int)a->kind - (int)b->kind ?: strcmp(a->text, b->text);
}

/* A line that several services share is named once. */
void import_sort_notes(struct import *import)
{
	size_t kept = 1;

	if (!import->note_count)
		return;
	qsort(import->notes, import->note_count, sizeof(*import->notes), compare_notes);
	for (size_t i = 1; i < import->note_count; i++)
		if (compare_notes(&import->notes[kept - 1], &import->notes[i]))
			import->notes[kept++] = import->notes[i];
		else
			import->notes[kept - 1].folded += import->notes[i].folded;
	import->note_count = kept;
}

uint32_t import_number(struct import *import, struct place place, const char *what,
		       const char *text, uint32_t most)
{
	int64_t value;

	if (scalar_number(text, &value) && value >= 0 && value <= most)
		return value;
	import_fail(import, place, "%s %s is not a number in 0..%u", what, QUOTED(text), most);
	return 0;
}

void import_free(struct import *import)
{
	item_set_clear(&import->shapes, free);
	pool_free(&import->pool);
	free(import->notes);
	free(import->yaml);
}
