/* The table of QUIC server ids finds every id, however many there are and however alike. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "dataplane/draft/quic_ids.h"

#include <cmocka.h>

static void check_table(struct draft *draft, size_t count, uint64_t first, uint64_t step)
{
	struct config_service service = { .backends = calloc(count, sizeof(struct config_backend)),
					  .backend_count = count };

	for (size_t i = 0; i < count; i++) {
		uint64_t id = first + i * step;

		service.backends[i] = (struct config_backend){ .weight = 1, .quic_id_size = 8 };
		memcpy(service.backends[i].quic_id, &id, sizeof(id));
		draft->seat_of[i] = i + 1;
		draft->usable[i] = i % 2;
	}
	draft->service = &service;
	draft_quic_ids(draft);
	assert_int_equal(draft->head.quic_count, count);
	for (size_t i = 0; i < count; i++) {
		uint64_t key = lb_quic_key((__u64[2]){ first + i * step });
		uint32_t seed = draft->quic[lb_quic_place(key, 0, count)].span;
		const struct lb_pair *pair = &draft->quic[lb_quic_place(key, seed, count)];

		assert_int_equal(pair->key, key);
		assert_int_equal(pair->value, (i + 1) | (i % 2 ? 0 : LB_QUIC_NO_NEW));
	}
	draft->service = NULL;
	free(service.backends);
}

static void every_id_has_its_place(void **state)
{
	struct draft *draft = calloc(1, sizeof(*draft));

	for (size_t count = 1; count <= 300; count++)
		for (int shift = 0; shift < 56; shift += 8)
			check_table(draft, count, count * shift, 1ULL << shift);
	check_table(draft, CONFIG_MAX_BACKENDS, 0, 1);
	check_table(draft, CONFIG_MAX_BACKENDS, 7, 1ULL << 48);
	free(draft);
}

int main(void)
{
	const struct CMUnitTest tests[] = { cmocka_unit_test(every_id_has_its_place) };

	return cmocka_run_group_tests(tests, NULL, NULL);
}
