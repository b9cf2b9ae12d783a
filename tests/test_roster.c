/* Which of etcd's values count, on a clock that the test sets. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "fleet/membership.h"
#include "fleet/roster.h"

#define WEB(backends)                                                                              \
	"services: [{name: web, address: 192.0.2.1, port: 80, backends: [" backends "]}]"
#define BACKEND(number) KEY_BACKENDS "web/10.0.0." #number

struct world {
	struct config *file;
	struct roster roster;
	struct mirror_view view;
	int64_t now;
	char text[256];
};

static int setup(void **state)
{
	struct world *world = calloc(1, sizeof(*world));
	struct error err;

	*state = world;
	world->view = (struct mirror_view){ .entries = json_object(), .cluster = 1 };
	world->now = 1000;
	return !roster_init(&world->roster, NULL) ||
	       config_parse("file", WEB(""), strlen(WEB("")), &world->file, &err);
}

static int teardown(void **state)
{
	struct world *world = *state;

	roster_release(&world->roster);
	json_decref(world->view.entries);
	config_free(world->file);
	free(world);
	return 0;
}

static void put(struct world *world, const char *name, const char *value, bool leased)
{
	json_object_set_new(world->view.entries, name,
			    json_pack("{s:s,s:o,s:I,s:b}", "name", name, "value",
				      etcd_encode(value, strlen(value)), "revision",
				      (json_int_t)++world->view.revision, "leased", leased));
}

static void drop(struct world *world, const char *name)
{
	world->view.revision++;
	json_object_del(world->view.entries, name);
}

/* Accepts the proposal, and gives its backends as "LAST_BYTE:WEIGHT ...". */
static const char *accepted(struct world *world)
{
	struct membership_notes notes = { .dependent = world->roster.dependent };
	struct config *config;
	struct error err;
	char *at = world->text;

	json_object_clear(notes.dependent);
	assert_int_equal(
		membership_combine(world->roster.proposed, world->file, &notes, &config, &err), 0);
	roster_accept(&world->roster);
	*at = '\0';
	for (size_t i = 0; i < config->services[0].backend_count; i++) {
		const struct config_backend *backend = &config->services[0].backends[i];

		at += sprintf(at, "%s%u:%u%s", i ? " " : "", backend->address.bytes[3],
			      backend->weight, backend->drain ? "d" : "");
	}
	config_free(config);
	return world->text;
}

static bool propose(struct world *world, int64_t milliseconds)
{
	bool proposed = roster_propose(&world->roster, &world->view, world->now += milliseconds);

	world->view.interrupted = false;
	return proposed;
}

static const char *after(struct world *world, int64_t milliseconds)
{
	propose(world, milliseconds);
	return accepted(world);
}

static size_t error_count(const struct world *world)
{
	json_t *errors = roster_errors(&world->roster);
	size_t count = json_array_size(errors);

	json_decref(errors);
	return count;
}

static struct world *with_three_leased(void **state)
{
	struct world *world = *state;

	put(world, BACKEND(3), "1", true);
	put(world, BACKEND(1), "1", true);
	put(world, BACKEND(2), "1", true);
	assert_string_equal(after(world, 0), "1:1 2:1 3:1");
	return world;
}

static void bad_weights_leave_the_last_good_one(void **state)
{
	static const char *const bad[] = { "",    "-1",  "-0",  "65536", "1.5",
					   "0x1", "1 2", "one", "\xff",  "18446744073709551617" };
	struct world *world = *state;

	put(world, BACKEND(1), " 65535\r\n", false);
	for (size_t i = 0; i < sizeof(bad) / sizeof(*bad); i++) {
		assert_string_equal(after(world, 1), "1:65535");
		put(world, BACKEND(1), bad[i], false);
		assert_false(propose(world, 1));
		assert_int_equal(error_count(world), 1);
	}
	put(world, BACKEND(1), "0", false);
	assert_string_equal(after(world, 1), "1:0");
	assert_int_equal(error_count(world), 0);
}

static void bad_services_do_not_stop_registrations(void **state)
{
	static const char *const bad[] = { "", "# nothing", "services: [", "mtu: 1400", "\xff" };
	struct world *world = *state;

	put(world, KEY_SERVICES, WEB("10.0.0.9"), false);
	after(world, 1);
	for (size_t i = 0; i < sizeof(bad) / sizeof(*bad); i++) {
		put(world, KEY_SERVICES, bad[i], false);
		put(world, BACKEND(1), i % 2 ? "1" : "2", false);
		assert_string_equal(after(world, 1), i % 2 ? "9:1 1:1" : "9:1 1:2");
		assert_int_equal(error_count(world), 1);
	}
}

static void a_registration_that_the_table_cannot_take_is_left_out_alone(void **state)
{
	struct world *world = with_three_leased(state);

	put(world, KEY_SERVICES,
	    "services: [{name: web, address: 192.0.2.1, port: 80, algorithm: ring, "
	    "vnodes: 1000000, backends: []}]",
	    false);
	put(world, BACKEND(4), "1", true);
	put(world, BACKEND(5), "1", true);
	assert_string_equal(after(world, 1), "1:1 2:1 3:1 4:1");
}

static void a_listed_backend_that_registers_stays_drained(void **state)
{
	struct world *world = *state;

	put(world, KEY_SERVICES, WEB("{address: 10.0.0.1, state: drain}"), false);
	put(world, BACKEND(1), "5", true);
	assert_string_equal(after(world, 1), "1:5d");
}

static void a_backend_leaves_soon_after_its_lease(void **state)
{
	struct world *world = with_three_leased(state);

	drop(world, BACKEND(2));
	assert_false(propose(world, 1));
	assert_int_equal(roster_deadline(&world->roster), world->now + ROSTER_SETTLE_MS);
	assert_string_equal(after(world, ROSTER_SETTLE_MS), "1:1 3:1");
	assert_int_equal(roster_deadline(&world->roster), 0);
}

static void the_last_backend_without_a_lease_can_be_deleted(void **state)
{
	struct world *world = *state;

	put(world, BACKEND(1), "1", false);
	after(world, 1);
	drop(world, BACKEND(1));
	assert_string_equal(after(world, 1), "");
}

static void leases_that_end_together_do_not_empty_the_service(void **state)
{
	struct world *world = with_three_leased(state);

	drop(world, BACKEND(1));
	after(world, 20);
	drop(world, BACKEND(2));
	drop(world, BACKEND(3));
	after(world, 20);
	assert_string_equal(after(world, 3600000), "1:1 2:1 3:1");
	put(world, BACKEND(4), "0", true);
	after(world, 1);
	assert_string_equal(after(world, 3600000), "1:1 2:1 3:1 4:0");
}

static void the_first_to_return_does_not_push_out_the_others(void **state)
{
	struct world *world = with_three_leased(state);

	json_object_clear(world->view.entries);
	after(world, 1);
	after(world, 60000);
	put(world, BACKEND(1), "1", true);
	assert_string_equal(after(world, 400), "1:1 2:1 3:1");
	put(world, BACKEND(2), "1", true);
	assert_string_equal(after(world, 2000), "1:1 2:1 3:1");
	assert_string_equal(after(world, ROSTER_GRACE_MS), "1:1 2:1");
}

static void after_an_outage_backends_get_time_to_register_again(void **state)
{
	struct world *world = with_three_leased(state);

	world->view.interrupted = true;
	after(world, 60000);
	drop(world, BACKEND(1));
	after(world, 2000);
	assert_string_equal(after(world, ROSTER_GRACE_MS - 1), "1:1 2:1 3:1");
	assert_string_equal(after(world, 1), "2:1 3:1");
	drop(world, BACKEND(2));
	after(world, ROSTER_DOUBT_MS);
	assert_string_equal(after(world, ROSTER_SETTLE_MS), "3:1");
}

static void a_wipe_counts_as_an_outage_however_quick(void **state)
{
	struct world *world = with_three_leased(state);

	json_object_clear(world->view.entries);
	world->view.revision = 0;
	put(world, BACKEND(1), "1", true);
	assert_string_equal(after(world, 1), "1:1 2:1 3:1");
	assert_string_equal(after(world, ROSTER_GRACE_MS - 1), "1:1 2:1 3:1");
	assert_string_equal(after(world, 1), "1:1");
}

static void deleted_services_go_and_lost_ones_stay(void **state)
{
	struct world *world = *state;
	json_t *saved;

	put(world, KEY_SERVICES, WEB("10.0.0.9"), false);
	after(world, 1);
	drop(world, KEY_SERVICES);
	assert_string_equal(after(world, 1), "");
	put(world, KEY_SERVICES, WEB("10.0.0.9"), false);
	after(world, 1);
	drop(world, KEY_SERVICES);
	world->view.revision = 1;
	assert_string_equal(after(world, 1), "9:1");

	saved = roster_save(&world->roster);
	roster_release(&world->roster);
	assert_true(roster_init(&world->roster, saved));
	json_decref(saved);
	world->view.revision = 100;
	assert_string_equal(after(world, 1), "9:1");
	assert_int_equal(error_count(world), 1);
}

static void what_cannot_be_applied_is_taken_back_and_tried_later(void **state)
{
	struct world *world = *state;

	put(world, KEY_SERVICES, WEB("10.0.0.9"), false);
	put(world, BACKEND(1), "1", false);
	assert_true(propose(world, 1));
	assert_true(roster_refuse(&world->roster, "no room", world->now));
	assert_string_equal(accepted(world), "1:1");
	assert_false(roster_refuse(&world->roster, "no room", world->now));
	assert_false(propose(world, ROSTER_RETRY_MS - 1));
	assert_int_equal(error_count(world), 1);
	assert_string_equal(after(world, 1), "9:1 1:1");
	assert_int_equal(error_count(world), 0);
}

static void random_events_never_empty_a_service_or_lose_a_live_backend(void **state)
{
	struct world *world = with_three_leased(state);
	unsigned seed = 7;

	for (int step = 0; step < 5000; step++) {
		const char *name, *backends;
		char key[64];
		json_t *entry;

		sprintf(key, KEY_BACKENDS "web/10.0.0.%d", 1 + rand_r(&seed) % 4);
		if (rand_r(&seed) % 3)
			drop(world, key);
		else
			put(world, key, "1", true);
		world->view.interrupted = rand_r(&seed) % 20 == 0;
		backends = after(world, rand_r(&seed) % (1 << rand_r(&seed) % 16));
		assert_string_not_equal(backends, "");
		json_object_foreach(world->view.entries, name, entry)
			assert_ptr_equal(json_object_get(world->roster.good, name), entry);
	}
}

static void base64_matches_the_standard(void **state)
{
	static const char *const encoded[] = { "", "Zg==", "Zm8=", "Zm9v", "Zm9vYg==", "Zm9vYmE=" };

	(void)state;
	for (size_t size = 0; size < sizeof(encoded) / sizeof(*encoded); size++) {
		json_t *text = etcd_encode("foobar", size);
		size_t decoded_size;
		char *decoded = etcd_decode(text, &decoded_size);

		assert_string_equal(json_string_value(text), encoded[size]);
		assert_int_equal(decoded_size, size);
		assert_memory_equal(decoded, "foobar", size);
		free(decoded);
		json_decref(text);
	}
}

#define CASE(name) cmocka_unit_test_setup_teardown(name, setup, teardown)

int main(void)
{
	const struct CMUnitTest tests[] = {
		CASE(bad_weights_leave_the_last_good_one),
		CASE(bad_services_do_not_stop_registrations),
		CASE(a_registration_that_the_table_cannot_take_is_left_out_alone),
		CASE(a_listed_backend_that_registers_stays_drained),
		CASE(a_backend_leaves_soon_after_its_lease),
		CASE(the_last_backend_without_a_lease_can_be_deleted),
		CASE(leases_that_end_together_do_not_empty_the_service),
		CASE(the_first_to_return_does_not_push_out_the_others),
		CASE(after_an_outage_backends_get_time_to_register_again),
		CASE(a_wipe_counts_as_an_outage_however_quick),
		CASE(deleted_services_go_and_lost_ones_stay),
		CASE(what_cannot_be_applied_is_taken_back_and_tried_later),
		CASE(random_events_never_empty_a_service_or_lose_a_live_backend),
		cmocka_unit_test(base64_matches_the_standard),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
