/* The flow table's pinned format, and its migration from layout 1. */
#include "dataplane/bpf_support.h"
#include "dataplane/flows.h"
#include "support/farm.h"

enum {
	RECORDS = 9000,
	OLD_BUCKETS = 4096,
	LAYOUT_1_PLACES = 20
};

static void the_format_of_records_stays(void **state)
{
	const uint64_t tag = 0x123456789abcdef0;
	struct lb_flow flow = { { 1 }, { 2 }, 3, 4, 4, 6, 0 };
	struct flow_shape shape = flow_shape_for(CONFIG_DEFAULT_FLOWS);

	assert_int_equal(lb_state(1, 2, 3, LB_KEYED | lb_phase(LB_KIND_UDP, LB_STAGE_OPEN)),
			 0x400400195);
	assert_int_equal(lb_state_of_layout_1(0x2002000e),
			 lb_state(1, 2, 3, lb_phase(LB_KIND_TCP, LB_STAGE_OPEN)));
	assert_int_equal(lb_flow_tag(&(struct lb_hash_key){ { 5, 6 } }, &flow), 0x38cdcd9c21c00000);
	assert_int_equal(lb_mark(tag), 213);
	assert_int_equal(lb_group_index(tag, 2, shape.front, shape.main), 25715);
	assert_int_equal(shape.end, 1539185);
}

static void a_table_s_shape_follows_from_its_size(void **state)
{
	for (uint32_t max_flows = 1; max_flows <= CONFIG_MAX_FLOWS;
	     max_flows += max_flows / 9 + 1) {
		struct flow_shape made = flow_shape_for(max_flows);
		struct flow_shape found = flow_shape_of(&(struct array_map){ .entries = made.end });

		assert_false(found.is_layout_1);
		assert_int_equal(found.groups, made.groups);
		assert_int_equal(made.groups % LB_NEIGHBOURS + made.front % LB_NEIGHBOURS, 0);
	}
}

/* As that release had it. */
static struct lb_record *place_in_layout_1(const struct array_map *map, uint64_t tag,
					   uint32_t which)
{
	uint32_t front = ((map->entries >> 7) + 2) & ~1U, probe = which / LB_WAYS;
	uint64_t fraction = probe < 3 ? tag >> 32 : (uint32_t)(tag >> 21) * 0x9e3779b1U;
	uint32_t bucket =
		probe ? (front + (uint32_t)(fraction * (map->entries - front) >> 32)) ^ (~probe & 1)
		      : fraction * front >> 32;

	return &((struct lb_bucket *)map->memory)[bucket].way[which % LB_WAYS];
}

/* A tag of 0 finds an empty place for the flow. */
static struct lb_record *find_in_layout_1(const struct array_map *map, uint64_t flow, uint64_t tag)
{
	for (uint32_t which = 0; which < LAYOUT_1_PLACES; which++)
		if (place_in_layout_1(map, flow, which)->tag == tag)
			return place_in_layout_1(map, flow, which);
	return NULL;
}

static struct array_map make_table(uint32_t entries)
{
	struct array_map map;
	struct error err;

	if (bpf_require_privilege(&err))
		skip();
	assert_int_equal(array_create(&map, "test_flows", LB_LINE, entries, &err), 0);
	assert_int_equal(array_map_all(&map, &err), 0);
	return map;
}

static uint64_t old_state(uint64_t i)
{
	return (i + (1ULL << 34)) << 29 | 7 << 16 | (i % 100 + 1) << 2 | i % 4;
}

/* The table between is the one of a release that was killed while `max_flows` changed. */
static void every_record_of_layout_1_is_carried_over(void **state)
{
	struct array_map first = make_table(OLD_BUCKETS), between = make_table(2 * OLD_BUCKETS);
	struct array_map last = make_table(flows_buckets(RECORDS));
	bool stored[RECORDS];
	struct flow_entry entry;
	struct flow_map map;
	struct error err;

	for (uint64_t i = 0; i < RECORDS; i++) {
		struct lb_record *record = find_in_layout_1(&first, lb_mix(i + 1), 0);

		stored[i] = record;
		if (record)
			*record = (struct lb_record){ lb_mix(i + 1), old_state(i) };
	}
	assert_int_equal(flows_migrate(&between, &first, &err), 0);
	assert_int_equal(flows_migrate(&last, &between, &err), 0);
	assert_int_equal(flow_map_open(&map, &last, 0, UINT32_MAX), 0);
	for (uint64_t i = 0; i < RECORDS; i++) {
		assert_int_equal(flow_map_find(&map, lb_mix(i + 1), &entry), stored[i]);
		if (!stored[i])
			continue;
		assert_int_equal(find_in_layout_1(&between, lb_mix(i + 1), lb_mix(i + 1))->state,
				 old_state(i));
		assert_int_equal(lb_state_seat(entry.state), i % 100 + 1);
		assert_int_equal(lb_state_age(entry.state, (1ULL << 34) + RECORDS), RECORDS - i);
		assert_int_equal(lb_state_protocol(entry.state), i % 4 ? LB_TCP : LB_UDP);
	}
	array_close(&first);
	array_close(&between);
	array_close(&last);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(the_format_of_records_stays),
		cmocka_unit_test(a_table_s_shape_follows_from_its_size),
		cmocka_unit_test(every_record_of_layout_1_is_carried_over),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
