/* How a replay tells flows apart, and remembers them in fixed memory. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <stdlib.h>
#include <string.h>

#include "replay/flows.h"
#include "support/frame.h"

static struct frame frame;

/* From a copy of just that size, so that the sanitizer sees any read past it. */
static struct packet read_cut(size_t size)
{
	uint8_t *copy = malloc(size);
	struct packet packet = packet_read(memcpy(copy, frame.bytes, size), size);

	free(copy);
	return packet;
}

static struct packet read_spec(const struct frame_spec *spec)
{
	return read_cut(frame_build(&frame, spec)->size);
}

static void flow_is_the_same_in_every_shape_and_at_every_cut(void **state)
{
	for (int ipv6 = 0; ipv6 < 2; ipv6++) {
		struct frame_spec spec = { .source = ipv6 ? "::1" : "10.0.0.1",
					   .destination = ipv6 ? "::2" : "10.0.0.2",
					   .source_port = 1,
					   .destination_port = 2,
					   .ip_size = 200 };
		struct packet plain = read_spec(&spec), other;

		assert_true(plain.has_flow && !plain.opens);
		assert_int_equal(plain.ip_size, 200);
		spec.tags[0] = spec.tags[1] = (struct frame_tag){ FRAME_DOT1Q, 5 };
		spec.options = 8;
		spec.extensions[0] = FRAME_HOP_BY_HOP;
		spec.extensions[1] = FRAME_AUTHENTICATION;
		spec.piece.size = 24;
		spec.tcp_flags = FRAME_SYN;
		assert_true(read_spec(&spec).opens);
		for (size_t size = 14; size <= frame.size; size++) {
			other = read_cut(size);
			assert_int_equal(other.has_flow, size >= frame.size - 20);
			if (other.has_flow)
				assert_memory_equal(&other.flow, &plain.flow, sizeof(plain.flow));
		}
		spec.piece.offset = 24;
		assert_false(read_spec(&spec).has_flow);
	}
}

static struct flow *find(struct flows *flows, uint32_t number, bool add)
{
	struct packet packet = { 0 };

	memcpy(packet.flow.addresses, &number, sizeof(number));
	return flows_find(flows, &packet, add);
}

static void counts_are_exact_to_the_limit_and_within_one_percent_beyond(void **state)
{
	const uint32_t total = 3 * FLOWS_EXACT;
	struct flows *flows = flows_new();
	uint64_t counted = 0, kept = 0;

	for (uint32_t i = 0; i < total; i++) {
		struct flow *flow = find(flows, i, true);

		if (i == FLOWS_EXACT)
			assert_int_equal(counted, FLOWS_EXACT);
		if (!flow)
			continue;
		assert_int_equal(flow->seen, 0);
		flow->seen = i + 1;
		counted += flows_weight(flows);
	}
	for (uint32_t i = 0; i < total; i++) {
		const struct flow *flow = find(flows, i, false);

		assert_true(!flow || flow->seen == i + 1);
		kept += flow ? flows_weight(flows) : 0;
	}
	assert_int_equal(flows_weight(flows), 4);
	assert_in_range(counted, total / 100 * 99, total / 100 * 101);
	assert_in_range(kept, total / 100 * 99, total / 100 * 101);
	flows_free(flows);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(flow_is_the_same_in_every_shape_and_at_every_cut),
		cmocka_unit_test(counts_are_exact_to_the_limit_and_within_one_percent_beyond),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
