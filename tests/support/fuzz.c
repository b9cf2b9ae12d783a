#include "support/fuzz.h"

#include <errno.h>
#include <jansson.h>
#include <string.h>

#include "config/list_file.h"
#include "control/request.h"
#include "import/import.h"
#include "lib/text.h"
#include "replay/recording.h"
#include "support/config_equal.h"

#define NAME "input"

enum {
	MOST_RECORDS = 1000 /* a little gzip data can hold any number */
};

/* A message is one line of valid UTF-8 that starts with `start`. */
static void expect_message(const char *text, const char *start)
{
	json_t *string = json_string(text);

	FUZZ_EXPECT(string);
	FUZZ_EXPECT(*text && !strncmp(text, start, strlen(start)));
	FUZZ_EXPECT(!strpbrk(text, "\n\r\033"));
	json_decref(string);
}

bool fuzz_config(const uint8_t *data, size_t size)
{
	struct config *config, *again;
	unsigned line, column;
	struct error err;
	char *yaml;

	if (config_parse(NAME, data, size, &config, &err)) {
		expect_message(err.text, NAME ":");
		FUZZ_EXPECT(sscanf(err.text, NAME ":%u:%u: ", &line, &column) == 2 && line &&
			    column);
		return false;
	}
	yaml = config_to_yaml(config);
	FUZZ_EXPECT(yaml && !config_parse(NAME, yaml, strlen(yaml), &again, &err));
	FUZZ_EXPECT(config_equal(config, again));
	config_free(again);
	free(yaml);
	config_free(config);
	return true;
}

static void check_import(const struct import *import)
{
	if (import->code) {
		expect_message(import->error.text, NAME ":");
		/* Only a limit may keep the reader from taking what an importer wrote. */
		FUZZ_EXPECT(import->code != -E2BIG || strstr(import->error.text, "limit"));
		return;
	}
	for (size_t i = 0; i < import->note_count; i++) {
		expect_message(import->notes[i].text, "");
		FUZZ_EXPECT(import->notes[i].place.line);
	}
}

static bool fuzz_import(const uint8_t *data, size_t size, bool is_ipvs)
{
	const struct import_options options = { .config_id = size % 2 ? "main" : NULL,
						.no_includes = true };
	struct import import = { 0 };
	bool accepted;
	char *text;

	if (text_decode(NAME, data, size, &text, &import.error))
		return false;
	if (is_ipvs)
		import_ipvs(&import, NAME, text);
	else
		import_keepalived(&import, NAME, text, &options);
	check_import(&import);
	accepted = import.yaml != NULL;
	import_free(&import);
	free(text);
	return accepted;
}

bool fuzz_ipvs(const uint8_t *data, size_t size)
{
	return fuzz_import(data, size, true);
}

bool fuzz_keepalived(const uint8_t *data, size_t size)
{
	return fuzz_import(data, size, false);
}

/* Its prefixes are in order, have no host bits, and are each found by their own addresses. */
static void check_list(const struct prefix_list *list)
{
	for (const struct prefix *item = list->items; item < list->items + list->count; item++) {
		struct address last = prefix_last(item);

		FUZZ_EXPECT(item->length <= 8 * address_size(&last));
		FUZZ_EXPECT((last.family == AF_INET) == (item < list->items + list->ipv4_count));
		FUZZ_EXPECT(prefix_list_find(list, &item->address) == item);
		FUZZ_EXPECT(prefix_list_find(list, &last) == item);
	}
}

bool fuzz_list(const uint8_t *data, size_t size)
{
	struct prefix_list *list = NULL;
	char *text = NULL;
	struct error err;
	int code = text_decode(NAME, data, size, &text, &err)
			   ?: list_file_parse(NAME, text, &list, &err);

	if (list)
		check_list(list);
	else
		expect_message(err.text, NAME ":");
	prefix_list_release(list);
	free(text);
	return !code;
}

static void check_record(const struct record *record)
{
	static uint8_t copy[RECORDING_MAX_FRAME];

	FUZZ_EXPECT(record->kind < RECORD_KIND_COUNT);
	if (record->kind != RECORD_FRAME)
		return;
	FUZZ_EXPECT(record->size >= 14 && record->size <= sizeof(copy));
	/* The sanitizer checks that the whole frame may be read. */
	FUZZ_EXPECT(
		!memcmp(memcpy(copy, record->frame, record->size), record->frame, record->size));
}

bool fuzz_recording(const uint8_t *data, size_t size)
{
	const struct input_source source = { .fd = -1, .bytes = data, .size = size };
	struct recording *recording;
	struct record record;
	struct error err;
	int code = recording_open(NAME, &source, &recording, &err);

	if (!code) {
		for (int i = 0;
		     i < MOST_RECORDS && (code = recording_next(recording, &record, &err)) > 0; i++)
			check_record(&record);
		FUZZ_EXPECT(recording_consumed(recording) <= size);
		recording_close(recording);
	}
	if (code < 0)
		expect_message(err.text, NAME);
	return code >= 0;
}

bool fuzz_request(const uint8_t *data, size_t size)
{
	struct request request;
	struct error err;

	if (request_parse(data, size, &request, &err)) {
		expect_message(err.text, "");
		return false;
	}
	FUZZ_EXPECT(request.command < REQUEST_COUNT);
	FUZZ_EXPECT(memchr(request.service, 0, sizeof(request.service)));
	FUZZ_EXPECT(memchr(request.name, 0, sizeof(request.name)));
	FUZZ_EXPECT(memchr(request.interface, 0, sizeof(request.interface)));
	FUZZ_EXPECT(request.weight >= -1 && request.weight <= UINT16_MAX);
	if (request.command == REQUEST_BACKEND_WEIGHT)
		FUZZ_EXPECT(*request.service && request.address.family && request.weight >= 0);
	return true;
}
