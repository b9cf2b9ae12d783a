/* Packets that are cut, that contradict themselves, or that are damaged at random. */
#include <stdlib.h>
#include <string.h>

#include "support/rig.h"

enum {
	SHORTEST_FRAME = 14,
	KINDS = 10
};

static struct frame_spec quoted;

/* One packet of every kind that the balancer takes. */
static struct frame_spec kind(int number)
{
	static const struct frame_spec plain[] = {
		{ .payload_size = 3 },
		{ .protocol = FRAME_UDP, .payload = "\x40\7\xc4\x60\x5e", .payload_size = 5 },
		{ .protocol = FRAME_UDP,
		  .payload = "\xc0\0\0\0\1\4\7\xc4\x60\x5e",
		  .payload_size = 10 },
		{ .tags = { { FRAME_DOT1AD, 7 }, { FRAME_DOT1Q, 5 } }, .tcp_flags = FRAME_SYN },
		{ .protocol = FRAME_UDP, .tags = { { FRAME_DOT1Q, 5 } } },
		{ .options = 12, .extensions = { FRAME_HOP_BY_HOP, FRAME_AUTHENTICATION } },
		{ .protocol = FRAME_UDP, .payload_size = 30, .id = 1, .piece = { 0, 16 } },
		{ .protocol = FRAME_UDP, .payload_size = 30, .id = 2, .piece = { 16, 8 } },
	};
	struct frame_spec ping = rig_ping();

	ping.payload_size = 4;
	quoted = rig_reply(FRAME_UDP, RIG_CLIENT_PORT);
	quoted.payload_size = 0;
	if (number < (int)COUNT(plain))
		return plain[number];
	return number == COUNT(plain) ? ping : rig_error(&quoted);
}

static void build_kind(int number)
{
	struct frame_spec spec = kind(number);

	rig_build(&spec);
}

/* Until its destination is there, a packet may be the host's. */
static void every_kind_cut_at_every_length_is_a_counted_drop(void)
{
	for (int number = 0; number < KINDS; number++) {
		size_t known;

		build_kind(number);
		known = rig_ip() + rig_ip_header_size() - rig.in.bytes;
		assert_in_range(rig_run(), LB_FORWARDED, LB_REPLIED_PING);
		while (rig.in.size-- > SHORTEST_FRAME)
			assert_outcome(rig_run(),
				       rig.in.size < known ? LB_PASSED : LB_DROP_MALFORMED);
	}
}

static void cut_packet_for_another_address_is_the_hosts(void)
{
	for (int number = 0; number < KINDS; number++) {
		build_kind(number);
		rig_ip()[rig_ip_header_size() - 1]++;
		for (; rig.in.size >= SHORTEST_FRAME; rig.in.size--)
			assert_outcome(rig_run(), LB_PASSED);
	}
}

static void frame_cut_in_a_later_buffer_is_a_counted_drop(void)
{
	static const size_t sizes[] = { 9013, 7617, 7616, 3521, 3520, 1514 };

	BUILD(.ip_size = 9000);
	for (size_t i = 0; i < COUNT(sizes); i++) {
		rig.in.size = sizes[i];
		assert_outcome(rig_run(), LB_DROP_MALFORMED);
	}
}

static void store16(uint8_t *at, uint16_t value)
{
	at[0] = value >> 8;
	at[1] = value;
}

/* The bytes are all there, but the IP header says that they are padding. */
static void ip_length_that_ends_inside_a_header_is_malformed(void)
{
	for (int udp = 0; udp < 2; udp++) {
		BUILD(.protocol = udp);
		for (int size = rig_ip_size() - (rig.family == 4 ? 0 : 40); size--;) {
			store16(rig_ip() + (rig.family == 4 ? 2 : 4), size);
			assert_outcome(rig_run(), LB_DROP_MALFORMED);
		}
	}
}

static void wrong_version_or_header_length_is_malformed(void)
{
	static const uint8_t first_bytes[][2] = { { 0x05, 0x00 }, { 0x65, 0x45 }, { 0x55, 0x70 },
						  { 0x40, 0xe0 }, { 0x44, 0x20 }, { 0x4f, 0xf0 } };

	for (size_t i = 0; i < 2 * COUNT(first_bytes); i++) {
		BUILD(.protocol = i % 2);
		rig_ip()[0] = first_bytes[i / 2][rig.family == 6];
		assert_outcome(rig_run(), LB_DROP_MALFORMED);
	}
}

static void transport_length_must_fit_the_packet(void)
{
	for (int words = 0; words < 16; words++) {
		BUILD(.payload_size = 15, .padding = 40);
		rig_ip()[rig_ip_header_size() + 12] = words << 4;
		assert_outcome(rig_run(),
			       words >= 5 && words <= 8 ? LB_FORWARDED : LB_DROP_MALFORMED);
	}
	for (int length = 0; length < 16; length++) {
		BUILD(.protocol = FRAME_UDP, .payload_size = 4, .padding = 40);
		store16(rig_ip() + rig_ip_header_size() + 4, length);
		assert_outcome(rig_run(),
			       length >= 8 && length <= 12 ? LB_FORWARDED : LB_DROP_MALFORMED);
	}
}

static void endless_or_overlong_extension_headers_are_malformed(void)
{
	if (rig.family == 4)
		return;
	BUILD(.extensions = { FRAME_HOP_BY_HOP });
	rig_ip()[41] = 200;
	assert_outcome(rig_run(), LB_DROP_MALFORMED);
	BUILD(.extensions = { [0 ... 15] = FRAME_DESTINATION_OPTIONS }, .piece = { 0, 16 });
	assert_outcome(rig_run(), LB_DROP_MALFORMED);
}

static void error_that_quotes_too_little_is_malformed(void)
{
	struct frame_spec reply = rig_reply(FRAME_TCP, RIG_CLIENT_PORT), error = rig_error(&reply);

	for (error.payload_size = 1; error.payload_size < rig_ip_header_size() + 4;
	     error.payload_size++)
		assert_outcome(rig_send(&error), LB_DROP_MALFORMED);
	assert_outcome(rig_send(&error), LB_FORWARDED);
}

static void damage(void)
{
	for (long count = 1 + random() % 3; count--;) {
		uint8_t *byte = rig.in.bytes + 12 + random() % (rig.in.size - 12);

		*byte = random() % 2 ? random() : *byte ^ 1 << random() % 8;
	}
	if (random() % 8 == 0)
		rig.in.size -= random() % (rig.in.size - SHORTEST_FRAME);
}

/* Beside all that the rig checks of each, the two paths must agree to the byte. */
static void both_paths_treat_damaged_frames_alike(void)
{
	static struct frame first;
	static unsigned int seed;
	unsigned int outcomes = 0;

	srandom(++seed);
	SERVE(.mtu = 1500, .quic_ids = { rig.traced ? "c4605e" : NULL });
	for (int round = 0; round < 250; round++) {
		enum lb_outcome outcome;

		build_kind(random() % 2 ? random() % 2 : random() % KINDS);
		damage();
		outcome = rig_run();
		outcomes |= 1U << outcome;
		first.size = outcome < LB_FIRST_DROP ? rig.out.size : 0;
		memcpy(first.bytes, rig.out.bytes, first.size);
		rig.traced = !rig.traced;
		assert_outcome(rig_run(), outcome);
		assert_memory_equal(rig.out.bytes, first.bytes, first.size);
	}
	assert_in_range(__builtin_popcount(outcomes), 3, LB_OUTCOME_COUNT);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		RIG_CASE(every_kind_cut_at_every_length_is_a_counted_drop),
		RIG_IPIP(cut_packet_for_another_address_is_the_hosts),
		RIG_CASE(frame_cut_in_a_later_buffer_is_a_counted_drop),
		RIG_CASE(ip_length_that_ends_inside_a_header_is_malformed),
		RIG_CASE(wrong_version_or_header_length_is_malformed),
		RIG_CASE(transport_length_must_fit_the_packet),
		RIG_CASE(endless_or_overlong_extension_headers_are_malformed),
		RIG_CASE(error_that_quotes_too_little_is_malformed),
		RIG_CASE(both_paths_treat_damaged_frames_alike),
	};

	return cmocka_run_group_tests(tests, NULL, rig_close);
}
