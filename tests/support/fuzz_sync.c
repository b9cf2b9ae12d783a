/* What a peer sends after the TLS handshake. Whatever the readers accept must be written back as
 * the same bytes, and must be safe in the ledger and in the planning of watches. */
#include <string.h>

#include "support/fuzz.h"
#include "sync/ledger.h"
#include "sync/runtime_keys.h"
#include "sync/watches.h"

static bool copy_hello(struct message *body, struct evbuffer *out)
{
	struct message_hello hello;

	if (!message_read_hello(body, &hello) || hello.version != MESSAGE_VERSION)
		return false;
	message_write_hello(out, &hello);
	return true;
}

static bool copy_service(struct message *body, struct evbuffer *out)
{
	static struct message_member members[CONFIG_MAX_BACKENDS];
	struct message_service service;

	if (!message_read_service(body, &service))
		return false;
	for (size_t i = 0; i < service.member_count; i++)
		if (!message_read_member(body, &members[i]))
			return false;
	message_write_service(out, &service, members);
	return body->at == body->end;
}

static bool copy_directory(struct message *body, struct evbuffer *out)
{
	struct message_directory directory;

	if (!message_read_directory(body, &directory))
		return false;
	message_write_directory(out, &directory);
	return true;
}

static bool copy_changes(struct message *body, struct evbuffer *out)
{
	json_t *entries = json_loadb((const char *)body->at, body->end - body->at, 0, NULL);
	json_t *made = json_pack("[{}{}{}{}{}]");
	const struct ledger_time now = { 1000, 1700000000000 };
	struct ledger *ledger = ledger_new(NULL, json_array_get(made, 0), now);
	bool valid = ledger_is_export(entries);

	if (valid) {
		ledger_merge(ledger, entries, json_array_get(made, 1), json_array_get(made, 2),
			     now);
		runtime_keys_edit(json_array_get(made, 2), json_array_get(made, 3),
				  json_array_get(made, 4));
		json_decref(entries);
		entries = ledger_export(ledger, json_array_get(made, 1), SIZE_MAX, now);
		FUZZ_EXPECT(ledger_is_export(entries));
		ledger_prune(ledger, 0, now);
		message_write(out, MESSAGE_CHANGES, body->at, body->end - body->at);
	}
	ledger_free(ledger);
	json_decref(entries);
	json_decref(made);
	return valid;
}

static bool copy_summary(struct message *body, struct evbuffer *out)
{
	struct message_summary summary;

	if (!message_read_summary(body, &summary))
		return false;
	FUZZ_EXPECT(!watches_leads(&summary, &summary, CONFIG_MAX_IDLE_TIMEOUT));
	message_write_summary(out, &summary);
	return true;
}

static uint16_t *numbers_of(const uint8_t *bytes, size_t count)
{
	uint16_t *numbers = calloc(count, sizeof(*numbers));

	FUZZ_EXPECT(numbers);
	for (size_t i = 0; i < count; i++)
		numbers[i] = message_u16_at(bytes, i);
	return numbers;
}

static void plan_against(const struct watch_state *theirs)
{
	const struct watch_state ours = { .geometry.size = 3,
					  .base_geometry.size = 3,
					  .owners = (uint16_t[]){ 0, 1, MESSAGE_NOBODY },
					  .bases = (uint16_t[]){ 1, 0, 0 },
					  .cohorts = (uint8_t[]){ 2, 0, 0 } };
	struct watch_plan plan;

	for (enum watch_role role = WATCHES_FOLLOW; role <= WATCHES_SHARE; role++) {
		FUZZ_EXPECT(!watches_plan(role, &ours, theirs, 1000, &plan));
		for (size_t slot = 0; slot < plan.state.base_geometry.size; slot++)
			FUZZ_EXPECT(plan.state.cohorts[slot] < WATCH_COHORTS);
		watches_free_plan(&plan);
	}
}

static bool copy_table(struct message *body, struct evbuffer *out)
{
	struct message_table table;
	struct watch_state state;

	if (!message_read_table(body, &table))
		return false;
	state = (struct watch_state){ .geometry = table.geometry,
				      .base_geometry = table.base_geometry,
				      .owners = numbers_of(table.owners, table.geometry.size),
				      .bases = numbers_of(table.bases, table.base_geometry.size),
				      .cohorts = (uint8_t *)table.cohorts };
	plan_against(&state);
	message_write_table(out, table.service, &state);
	free(state.owners);
	free(state.bases);
	return true;
}

static bool copy_flows(struct message *body, struct evbuffer *out)
{
	struct flow_record records[MESSAGE_MAX_RECORDS];
	size_t count = message_read_flows(body, records);

	message_write_flows(out, records, count);
	return count;
}

static bool copy_connections(struct message *body, struct evbuffer *out)
{
	struct nat_connection connections[MESSAGE_MAX_RECORDS];
	size_t count = message_read_connections(body, connections);

	message_write_connections(out, connections, count);
	return count;
}

static bool copy_want_table(struct message *body, struct evbuffer *out)
{
	uint16_t service;

	if (!message_read_want_table(body, &service))
		return false;
	message_write_want_table(out, service);
	return true;
}

static bool copy_message(uint8_t type, struct message *body, struct evbuffer *out)
{
	static bool (*const copiers[UINT8_MAX + 1])(struct message *, struct evbuffer *) = {
		[MESSAGE_HELLO] = copy_hello,           [MESSAGE_SERVICE] = copy_service,
		[MESSAGE_DIRECTORY] = copy_directory,   [MESSAGE_CHANGES] = copy_changes,
		[MESSAGE_SUMMARY] = copy_summary,       [MESSAGE_TABLE] = copy_table,
		[MESSAGE_FLOWS] = copy_flows,           [MESSAGE_CONNECTIONS] = copy_connections,
		[MESSAGE_WANT_TABLE] = copy_want_table,
	};

	if (copiers[type])
		return copiers[type](body, out);
	message_write(out, type, body->at, body->end - body->at);
	return true;
}

bool fuzz_sync(const uint8_t *data, size_t size)
{
	struct evbuffer *copy = evbuffer_new();
	const uint8_t *at = data, *end = data + size;
	bool accepted = true;

	while (accepted && at < end) {
		uint8_t type = 0;
		size_t room = end - at;
		size_t length = room < MESSAGE_HEAD_SIZE ? room : message_read_head(at, &type);

		accepted = MESSAGE_HEAD_SIZE + length <= room;
		if (accepted) {
			at += MESSAGE_HEAD_SIZE + length;
			accepted = copy_message(type, &(struct message){ at - length, at, false },
						copy);
		}
	}
	FUZZ_EXPECT(!accepted || !size ||
		    (evbuffer_get_length(copy) == size &&
		     !memcmp(evbuffer_pullup(copy, -1), data, size)));
	evbuffer_free(copy);
	return accepted;
}
