/* Packets that are too big, and whose senders cannot be asked for smaller ones. The rig checks that
 * the pieces fit, and add up to the packet. */
#include <stdlib.h>
#include <string.h>

#include "pieces.h"
#include "support/rig.h"

static void ipv4_without_dont_fragment_is_cut_to_fit(void)
{
	unsigned int seed = 12;

	for (int turn = 0; rig.family == 4 && turn < 30; turn++) {
		uint32_t mtu = turn < 20 ? 1500 : 1280;
		size_t room = mtu - rig.way->overhead;
		size_t size = room + 1 + (turn % 3 ? rand_r(&seed) % (9000 - room) : (size_t)turn);

		SERVE(.mtu = mtu, .ifindex = turn < 20 ? 0 : 5,
		      .tags = { { turn < 20 ? 0 : FRAME_DOT1Q, 9 } });
		assert_reaches(SEND(.protocol = turn % 2, .ip_size = size, .id = 1 + turn,
				    .tos = turn, .options = (size_t)turn % 4 * 4,
				    .padding = turn % 5 == 1,
				    .tags = { { turn % 7 ? 0 : FRAME_DOT1Q, 5 } }),
			       rig_owner(RIG_CLIENT_PORT));
		assert_in_range(rig.piece_count, 2, size / (room - 40) + 1);
		assert_outcome(SEND(.ip_size = room), LB_FORWARDED);
		assert_int_equal(rig.piece_count, 0);
		assert_outcome(SEND(.ip_size = size, .dont_fragment = true), LB_REPLIED_TOO_BIG);
	}
}

static void a_fragment_is_cut_again(void)
{
	size_t size = rig.family == 4 ? 1480 : 1232;
	struct frame_spec spec = { .protocol = FRAME_UDP, .id = 99, .payload_size = 3 * size - 8 };

	if (rig.family == 6 && (!rig.way->overhead || rig.way->second_chance))
		return;
	SERVE(.mtu = 1280);
	for (spec.piece.size = size; spec.piece.offset < 3 * size; spec.piece.offset += size) {
		assert_reaches(rig_send(&spec), rig_owner(RIG_CLIENT_PORT));
		assert_int_equal(rig.piece_count, 2);
	}
}

static void only_the_first_piece_has_the_options_that_are_not_copied(void)
{
	/* Record route, then router alert, which is copied. */
	static const uint8_t options[] = { 7, 7, 4, 0, 0, 0, 0, 1, 0x94, 4, 0, 0 };
	static const uint8_t later[] = { 1, 1, 1, 1, 1, 1, 1, 1, 0x94, 4, 0, 0 };
	uint16_t checksum;

	if (rig.family == 6)
		return;
	SERVE(.mtu = 1500);
	BUILD(.ip_size = 1500, .options = sizeof(options));
	memcpy(rig_ip() + 20, options, sizeof(options));
	memset(rig_ip() + 10, 0, 2);
	checksum = frame_checksum(rig_ip(), 20 + sizeof(options), 0);
	rig_ip()[10] = checksum >> 8;
	rig_ip()[11] = checksum;
	assert_outcome(rig_run(), LB_FORWARDED);
	assert_memory_equal(rig.pieces[0].bytes + 14 + 40, options, sizeof(options));
	assert_memory_equal(rig.pieces[1].bytes + 14 + 40, later, sizeof(later));
}

static void ipv6_is_never_asked_for_less_than_1280(void)
{
	for (uint32_t mtu = 1280; rig.family == 6 && mtu <= 1400; mtu += 20) {
		size_t hop = rig.way->outer_family == 4 ? 4 : 16;
		size_t least = rig.way->overhead - (rig.way->second_chance ? 4 * hop : 0);
		size_t room = mtu - rig.way->overhead < 1280 ? 1280 : mtu - rig.way->overhead;

		SERVE(.mtu = mtu);
		assert_outcome(SEND(.ip_size = room + 1), LB_REPLIED_TOO_BIG);
		assert_int_equal(rig.view.ip.icmp_rest, room);
		for (int shape = 0; shape < 3; shape++) {
			assert_reaches(SEND(.ip_size = 1280, .extensions = { shape }),
				       rig_owner(RIG_CLIENT_PORT));
			assert_int_equal(rig.piece_count, 1280 + least > mtu ? 2 : 0);
		}
		if (rig.way->second_chance && !rig.piece_count && room == 1280)
			assert_int_equal(rig.tunnel.hop_count, (mtu - least - 1280) / hop < 4
								       ? (mtu - least - 1280) / hop
								       : 4);
	}
}

static int sent_of(int packets)
{
	int sent = 0;

	while (packets--)
		if (SEND(.ip_size = 1500) == LB_FORWARDED)
			sent++;
		else
			assert_outcome(rig.outcome, LB_DROP_TOO_BIG);
	return sent;
}

static void the_slow_path_has_limits(void)
{
	if (rig.family == 6)
		return;
	SERVE(.mtu = 1500);
	assert_outcome(SEND(.ip_size = LB_PIECES_LONGEST + 1), LB_DROP_TOO_BIG);
	assert_int_equal(sent_of(LB_PIECES_BURST + 10), LB_PIECES_BURST);
	rig_wait(2);
	assert_int_equal(sent_of(50), 2 * LB_PIECES_A_SECOND / 1000);
	rig_wait(1000);
	assert_outcome(SEND(.ip_size = LB_PIECES_LONGEST), LB_FORWARDED);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		RIG_CASE(ipv4_without_dont_fragment_is_cut_to_fit),
		RIG_CASE(a_fragment_is_cut_again),
		RIG_IPIP(only_the_first_piece_has_the_options_that_are_not_copied),
		RIG_CASE(ipv6_is_never_asked_for_less_than_1280),
		RIG_IPIP(the_slow_path_has_limits),
	};

	rig.sends_pieces = true;
	return cmocka_run_group_tests(tests, NULL, rig_close);
}
