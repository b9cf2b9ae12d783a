/* The pieces of a datagram stay together. */
#include <stdlib.h>

#include "support/rig.h"

enum {
	PIECE = 64,
	PIECES = 3
};

static const char second_service[] =
	"{name: b, address: [192.0.2.10, '2001:db8:ffff::10'], port: 81, protocol: [tcp, udp], "
	"table_size: 251, backends: [10.0.3.1]}";

static const int orders[][PIECES] = { { 0, 1, 2 }, { 0, 2, 1 }, { 1, 0, 2 },
				      { 1, 2, 0 }, { 2, 0, 1 }, { 2, 1, 0 } };

static struct frame_spec datagram(uint32_t id, uint16_t client_port)
{
	return (struct frame_spec){ .protocol = FRAME_UDP,
				    .id = id,
				    .source_port = client_port,
				    .payload_size = PIECES * PIECE - 8 };
}

static enum lb_outcome send_piece(struct frame_spec spec, int piece)
{
	spec.piece.offset = piece * PIECE;
	spec.piece.size = PIECE;
	return rig_send(&spec);
}

static void send_in_every_order(struct frame_spec spec)
{
	for (size_t i = 0; i < COUNT(orders); i++) {
		int leader;

		spec.id++;
		spec.source_port = rig_port_of(i % RIG_BACKENDS);
		assert_outcome(send_piece(spec, orders[i][0]), LB_FORWARDED);
		leader = rig.backend;
		if (!orders[i][0])
			assert_int_equal(leader, i % RIG_BACKENDS);
		assert_reaches(send_piece(spec, orders[i][1]), leader);
		assert_reaches(send_piece(spec, orders[i][2]), leader);
		/* A first piece that had to follow the others does not take its flow along. */
		assert_reaches(rig_send(&spec), i % RIG_BACKENDS);
	}
}

static void pieces_reach_one_backend_in_every_order(void)
{
	struct frame_spec spec = datagram(100, 0);

	send_in_every_order(spec);
	rig.row = "TCP";
	spec.protocol = FRAME_TCP;
	spec.id = 200;
	send_in_every_order(spec);
	rig.row = "tagged, padded, with options";
	spec.tags[0] = (struct frame_tag){ FRAME_DOT1Q, 5 };
	spec.padding = 3;
	spec.options = 8;
	spec.extensions[0] = FRAME_HOP_BY_HOP;
	spec.id = 300;
	send_in_every_order(spec);
}

static void interleaved_datagrams_keep_apart(void)
{
	struct {
		int sent, backend;
	} states[20] = { 0 };

	srandom(1);
	for (size_t left = PIECES * COUNT(states); left;) {
		size_t i = random() % COUNT(states);
		/* IPv6 ids differ only in the half that IPv4 lacks. */
		struct frame_spec spec = datagram(i << (rig.family == 4 ? 0 : 16), 1000 + i);

		if (states[i].sent == PIECES)
			continue;
		assert_outcome(send_piece(spec, orders[i % COUNT(orders)][states[i].sent]),
			       LB_FORWARDED);
		if (!states[i].sent++)
			states[i].backend =
				i % COUNT(orders) < 2 ? rig_owner(1000 + i) : rig.backend;
		assert_int_equal(rig.backend, states[i].backend);
		left--;
	}
}

static void same_id_from_another_client_is_another_datagram(void)
{
	struct frame_spec first = datagram(1, rig_port_of(0)), second;

	first.source = rig.client;
	rig.client = rig.family == 4 ? "198.51.100.8" : "2001:db8:1::8";
	second = datagram(1, rig_port_of(1));
	for (int piece = 0; piece < PIECES; piece++) {
		assert_reaches(send_piece(first, piece), 0);
		assert_reaches(send_piece(second, piece), 1);
	}
}

static void id_may_be_used_again(void)
{
	for (int backend = 0; backend < RIG_BACKENDS; backend++)
		/* Every other datagram loses its last piece. */
		for (int piece = 0; piece < PIECES - backend % 2; piece++)
			assert_reaches(send_piece(datagram(1, rig_port_of(backend)), piece),
				       backend);
}

static void pieces_follow_a_tracked_flow(void)
{
	struct frame_spec spec = datagram(1, rig_port_of(2));

	assert_reaches(rig_send(&spec), 2);
	CHANGE(.draining = 1 << 2);
	for (int piece = 0; piece < PIECES; piece++)
		assert_reaches(send_piece(spec, piece), 2);
}

static void change_between_pieces_does_not_part_them(void)
{
	struct frame_spec spec = datagram(1, rig_port_of(2));

	SERVE(.keys = "tracking: never");
	assert_reaches(send_piece(spec, 0), 2);
	CHANGE(.keys = "tracking: never", .draining = 1 << 2, .backends = RIG_BACKENDS + 1);
	assert_reaches(send_piece(spec, 1), 2);
	assert_reaches(send_piece(spec, 2), 2);
}

static void with_several_services_only_a_known_datagram_is_forwarded(void)
{
	struct frame_spec spec = datagram(1, rig_port_of(4));

	SERVE(.other_services = second_service);
	assert_outcome(send_piece(spec, 2), LB_DROP_UNKNOWN_FRAGMENT);
	assert_reaches(send_piece(spec, 0), 4);
	assert_reaches(send_piece(spec, 1), 4);
	spec.id++;
	spec.destination_port = 81;
	for (int piece = 0; piece < PIECES; piece++) {
		assert_outcome(send_piece(spec, piece), LB_FORWARDED);
		assert_int_equal(rig.service, 1);
	}
}

static void datagram_is_remembered_for_ten_seconds(void)
{
	struct frame_spec spec = datagram(1, rig_port_of(4));

	SERVE(.other_services = second_service);
	assert_reaches(send_piece(spec, 0), 4);
	rig_wait(9999);
	assert_reaches(send_piece(spec, 1), 4);
	rig_wait(2);
	assert_outcome(send_piece(spec, 2), LB_DROP_UNKNOWN_FRAGMENT);
}

static void hosts_own_datagram_reaches_it_whole(void)
{
	struct frame_spec spec = datagram(1, 0);

	spec.destination_port = 53;
	for (int piece = 0; piece < PIECES; piece++)
		assert_outcome(send_piece(spec, piece), LB_PASSED);
	spec = datagram(2, 0);
	spec.destination = rig.family == 4 ? "192.0.2.11" : "2001:db8:ffff::11";
	for (int piece = PIECES; piece--;)
		assert_outcome(send_piece(spec, piece), LB_PASSED);
}

static void first_piece_need_hold_only_eight_bytes(void)
{
	struct frame_spec spec = { .id = 1, .source_port = rig_port_of(3), .piece = { 0, 8 } };

	assert_reaches(rig_send(&spec), 3);
	spec.piece.offset = 8;
	spec.piece.size = 12;
	assert_reaches(rig_send(&spec), 3);
}

/* IPv4 allows no error about a later piece, and the sender needs only one. */
static void piece_that_is_too_big_is_counted(void)
{
	struct frame_spec spec = { .protocol = FRAME_UDP,
				   .payload_size = 4000,
				   .piece = { 0, 1600 } };

	SERVE(.mtu = 1500);
	for (; spec.piece.offset <= 1600; spec.piece.offset += 1600)
		assert_outcome(rig_send(&spec),
			       rig.family == 4 ? LB_DROP_TOO_BIG : LB_REPLIED_TOO_BIG);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		RIG_CASE(pieces_reach_one_backend_in_every_order),
		RIG_CASE(interleaved_datagrams_keep_apart),
		RIG_CASE(same_id_from_another_client_is_another_datagram),
		RIG_CASE(id_may_be_used_again),
		RIG_CASE(pieces_follow_a_tracked_flow),
		RIG_CASE(change_between_pieces_does_not_part_them),
		RIG_CASE(with_several_services_only_a_known_datagram_is_forwarded),
		RIG_CASE(datagram_is_remembered_for_ten_seconds),
		RIG_CASE(hosts_own_datagram_reaches_it_whole),
		RIG_CASE(first_piece_need_hold_only_eight_bytes),
		RIG_CASE(piece_that_is_too_big_is_counted),
	};

	return cmocka_run_group_tests(tests, NULL, rig_close);
}
