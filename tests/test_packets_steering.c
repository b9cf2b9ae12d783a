/* What overrides or accompanies the table's choice: QUIC connection ids and second chance. */
#include <stdio.h>
#include <string.h>

#include "support/rig.h"

#define BYTES(text) text, sizeof(text) - 1
/* The example of the QUIC-LB draft: server c4605e, nonce 4504cc4f. */
#define ID "\x07\xc4\x60\x5e\x45\x04\xcc\x4f"
#define QUIC_IDS .quic_ids = { "000001", "ffffff", "c4605e", "c4605f" }

enum {
	NAMED = 2
};

static enum lb_outcome send_quic(uint16_t port, const void *payload, size_t size)
{
	return SEND(.protocol = FRAME_UDP, .source_port = port, .payload = payload,
		    .payload_size = size);
}

static void connection_keeps_its_backend_when_the_client_moves(void)
{
	SERVE(QUIC_IDS);
	for (int moved = 0; moved < 2; moved++) {
		for (int owner = 0; owner < RIG_BACKENDS; owner++) {
			uint16_t port = rig_port_of(owner);

			assert_reaches(send_quic(port, BYTES("\x40" ID "data")), NAMED);
			assert_reaches(send_quic(port, BYTES("\xe0\0\0\0\1\x08" ID "\0data")),
				       NAMED);
		}
		rig.client = rig.family == 4 ? "203.0.113.99" : "2001:db8:77::99";
	}
	assert_reaches(SEND(.protocol = FRAME_UDP, .source_port = rig_port_of(0),
			    .tags = { { FRAME_DOT1Q, 5 } }, .options = 4,
			    .extensions = { FRAME_HOP_BY_HOP }, .payload = "\x40" ID,
			    .payload_size = 9),
		       NAMED);
}

static void other_ids_fall_back_to_the_hash(void)
{
	static const struct {
		const char *name, *payload;
		size_t size;
	} rows[] = {
		{ "unknown server", BYTES("\x40\x07\xc4\x60\x5d\x45\x04\xcc\x4f") },
		{ "unroutable", BYTES("\x40\xe7\xc4\x60\x5e\x45\x04\xcc\x4f") },
		{ "all zeroes", BYTES("\x40\0\0\0\0\0\0\0\0") },
		{ "long header, short id", BYTES("\xc0\0\0\0\1\x03" ID) },
		{ "long header, no id", BYTES("\xc0\0\0\0\1\0" ID) },
		{ "cut inside the server id", BYTES("\x40\x07\xc4\x60") },
		{ "one byte", BYTES("\x40") },
		{ "empty", BYTES("") },
	};
	uint16_t port = rig_port_of(4);

	SERVE(QUIC_IDS);
	for (size_t i = 0; i < COUNT(rows); i++) {
		rig.row = rows[i].name;
		assert_reaches(send_quic(port, rows[i].payload, rows[i].size), 4);
	}
	rig.row = "the padding would complete the id";
	BUILD(.protocol = FRAME_UDP, .source_port = port, .payload = "\x40" ID, .payload_size = 4,
	      .padding = 5);
	memcpy(rig.in.bytes + rig.in.size - 5, ID + 3, 5);
	assert_reaches(rig_run(), 4);
	rig.row = "TCP";
	assert_reaches(SEND(.source_port = port, .payload = "\x40" ID, .payload_size = 9), 4);
}

static void server_ids_may_have_1_to_15_bytes(void)
{
	for (int size = 1; size <= 15; size += 7) {
		char ids[2][48], payload[2 + 15 + 4];

		memset(payload, 0x55, sizeof(payload));
		for (int i = 0; i < 2; i++)
			snprintf(ids[i], sizeof(*ids), "%.*s5%d", 2 * size - 2,
				 "5555555555555555555555555555", i);
		SERVE(.quic_ids = { ids[0], ids[1] });
		for (int i = 0; i < 2; i++) {
			payload[1 + size] = 0x50 + i;
			assert_reaches(send_quic(rig_port_of(4), payload, sizeof(payload)), i);
		}
	}
}

static void id_precedes_tracking_and_outlasts_a_drain_but_not_a_failure(void)
{
	uint16_t port = rig_port_of(0);

	SERVE(QUIC_IDS);
	assert_reaches(send_quic(port, BYTES("no id")), 0);
	assert_reaches(send_quic(port, BYTES("\x40" ID)), NAMED);
	CHANGE(QUIC_IDS, .draining = 1 << NAMED);
	assert_reaches(send_quic(port, BYTES("\x40" ID)), NAMED);
	CHANGE(QUIC_IDS, .down = 1 << NAMED);
	assert_reaches(send_quic(port, BYTES("\x40" ID)), 0);
}

/* In Initial and 0-RTT packets the id may be the client's own. */
static void first_id_never_picks_a_backend_that_takes_no_new_flows(void)
{
	static const struct {
		const char *name, *start;
		bool may_be_first;
	} rows[] = {
		{ "Initial", "\xc0\0\0\0\1", true },
		{ "0-RTT", "\xd0\0\0\0\1", true },
		{ "Handshake", "\xe0\0\0\0\1", false },
		{ "version 2, Initial", "\xd0\x6b\x33\x43\xcf", true },
		{ "version 2, 0-RTT", "\xe0\x6b\x33\x43\xcf", true },
		{ "version 2, Handshake", "\xf0\x6b\x33\x43\xcf", false },
	};
	char payload[64] = "12345\x08" ID;

	for (int draining = 0; draining < 2; draining++) {
		SERVE(QUIC_IDS, .draining = draining << NAMED);
		for (size_t i = 0; i < COUNT(rows); i++) {
			rig.row = rows[i].name;
			memcpy(payload, rows[i].start, 5);
			assert_reaches(send_quic(rig_port_of(0), payload, sizeof(payload)),
				       draining && rows[i].may_be_first ? 0 : NAMED);
		}
	}
}

/* The fast path reads an id in place only from a packet of some length. */
static void bytes_beside_the_id_and_its_place_in_the_frame_do_not_matter(void)
{
	static const char *const ids[] = { "c4", "c4605e", "c4605e4504cc4f11", "c4605e4504cc4f1122",
					   "c4605e4504cc4f1122334455667788" };
	uint8_t payload[40] = "\x40" ID "\x11\x22\x33\x44\x55\x66\x77\x88\x99";

	for (size_t i = 0; i < COUNT(ids); i++) {
		size_t end = 2 + strlen(ids[i]) / 2;

		rig.row = ids[i];
		SERVE(.quic_ids = { [NAMED] = ids[i] });
		for (size_t size = end - 1; size <= sizeof(payload); size++)
			assert_reaches(SEND(.protocol = FRAME_UDP, .source_port = rig_port_of(0),
					    .tags = { { size % 2 ? FRAME_DOT1Q : 0, 5 } },
					    .payload = payload, .payload_size = size),
				       size < end ? 0 : NAMED);
		payload[end - 1] ^= 0x80;
		assert_reaches(send_quic(rig_port_of(0), payload, sizeof(payload)), 0);
		payload[end - 1] ^= 0x80;
	}
}

static void later_pieces_follow_the_id_in_the_first(void)
{
	struct frame_spec spec = { .protocol = FRAME_UDP,
				   .source_port = rig_port_of(0),
				   .payload = "\x40" ID "and 23 bytes of payload",
				   .payload_size = 32,
				   .piece = { 0, 24 } };

	SERVE(QUIC_IDS);
	assert_reaches(rig_send(&spec), NAMED);
	spec.piece.offset = 24;
	spec.piece.size = 16;
	assert_reaches(rig_send(&spec), NAMED);
}

static void verdict_says_when_persistence_has_overruled_the_table(void)
{
	SERVE(.keys = "persistence: 1m");
	for (int owner = 0; owner < RIG_BACKENDS; owner++) {
		assert_reaches(SEND(.source_port = rig_port_of(owner), .tcp_flags = FRAME_SYN), 0);
		if (rig.traced)
			assert_int_equal(rig.verdict.choice,
					 owner ? LB_CHOICE_PERSISTENT : LB_CHOICE_NEW);
	}
}

static void expect_hops(const uint16_t *backends, size_t count)
{
	assert_int_equal(rig.tunnel.hop_count, rig.way->second_chance ? count : 0);
	for (size_t i = 0; i < rig.tunnel.hop_count; i++)
		assert_string_equal(rig.tunnel.hops[i], rig_backend_address(backends[i]));
}

static void without_history_the_hops_are_the_next_on_the_ring(void)
{
	static const struct rig_setup setups[] = { { .backends = 8 },
						   { .backends = 4, .down = 2 },
						   { .backends = 2 },
						   { .backends = 1 } };
	static const size_t counts[] = { 4, 2, 1, 0 };
	uint16_t list[RIG_MAX_BACKENDS];

	for (size_t i = 0; rig.way->second_chance && i < COUNT(setups); i++) {
		rig_serve(&setups[i]);
		for (uint16_t port = 1000; port < 1020; port++) {
			assert_reaches(SEND(.source_port = port),
				       rig_preference(rig.client, port, list));
			expect_hops(list + 1, counts[i]);
		}
	}
}

/* Each drain hands the slot to the next on its list. */
static void earlier_owners_come_first_and_four_is_the_most(void)
{
	struct rig_setup setup = { .backends = 8 };
	uint16_t list[RIG_MAX_BACKENDS];

	if (!rig.way->second_chance)
		return;
	rig_serve(&setup);
	rig_preference(rig.client, RIG_CLIENT_PORT, list);
	for (size_t drained = 1; drained <= 5; drained++) {
		uint16_t hops[4];

		setup.draining |= 1U << list[drained - 1];
		rig_change(&setup);
		for (size_t i = 0; i < COUNT(hops); i++)
			hops[i] = i < drained ? list[drained - 1 - i] : list[i + 1];
		assert_reaches(SEND(.tcp_flags = FRAME_SYN), list[drained]);
		expect_hops(hops, COUNT(hops));
	}
}

static void packet_that_goes_elsewhere_names_the_owner_first(void)
{
	uint16_t list[RIG_MAX_BACKENDS];

	rig_preference(rig.client, RIG_CLIENT_PORT, list);
	CHANGE(.draining = 1U << list[0]);
	assert_reaches(SEND(), list[0]);
	expect_hops(list + 1, 4);
	CHANGE(.down = 1U << list[0]);
	assert_reaches(SEND(), list[1]);
	expect_hops(list + 2, 3);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		RIG_CASE(connection_keeps_its_backend_when_the_client_moves),
		RIG_IPIP(other_ids_fall_back_to_the_hash),
		RIG_IPIP(server_ids_may_have_1_to_15_bytes),
		RIG_IPIP(id_precedes_tracking_and_outlasts_a_drain_but_not_a_failure),
		RIG_IPIP(first_id_never_picks_a_backend_that_takes_no_new_flows),
		RIG_IPIP(bytes_beside_the_id_and_its_place_in_the_frame_do_not_matter),
		RIG_CASE(later_pieces_follow_the_id_in_the_first),
		RIG_IPIP(verdict_says_when_persistence_has_overruled_the_table),
		RIG_CASE(without_history_the_hops_are_the_next_on_the_ring),
		RIG_CASE(earlier_owners_come_first_and_four_is_the_most),
		RIG_CASE(packet_that_goes_elsewhere_names_the_owner_first),
	};

	return cmocka_run_group_tests(tests, NULL, rig_close);
}
