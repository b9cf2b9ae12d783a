/* The reader of recordings: every format and link type, and files that are cut or damaged. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "replay/recording.h"
#include "support/capture.h"
#include "support/frame.h"

#define PACKET(...) (&(struct capture_packet){ __VA_ARGS__ })
#define INTERFACE(...) (&(struct capture_interface){ __VA_ARGS__ })
#define BYTES(text) text, sizeof(text) - 1
#define COUNT(array) (sizeof(array) / sizeof(*(array)))

static const uint32_t microseconds = 0xa1b2c3d4, nanoseconds = 0xa1b23c4d;
static const uint64_t second = 1000000000;

static struct capture file, packed;
static struct frame ipv4, ipv6;
static struct recording *recording;
static struct record record;
static struct error err;

static struct frame *build(struct frame *frame, int version, size_t ip_size)
{
	return frame_build(frame,
			   FRAME_SPEC(.source = version == 4 ? "10.0.0.1" : "2001:db8::1",
				      .destination = version == 4 ? "10.0.0.2" : "2001:db8::2",
				      .ip_size = ip_size));
}

static int reset(void **state)
{
	recording_close(recording);
	recording = NULL;
	file.size = packed.size = 0;
	file.big_endian = false;
	build(&ipv4, 4, 61);
	build(&ipv6, 6, 82);
	return 0;
}

static int open_bytes(const void *bytes, size_t size)
{
	recording_close(recording);
	recording = NULL;
	return recording_open("x", &(struct input_source){ .bytes = bytes, .size = size },
			      &recording, &err);
}

static void open_file(const struct capture *capture)
{
	assert_int_equal(open_bytes(capture->bytes, capture->size), 0);
}

static void expect_kind(enum record_kind kind)
{
	assert_int_equal(recording_next(recording, &record, &err), 1);
	assert_int_equal(record.kind, kind);
}

static void expect_frame(const struct frame *frame, uint64_t time)
{
	expect_kind(RECORD_FRAME);
	assert_int_equal(record.size, frame->size);
	assert_memory_equal(record.frame, frame->bytes, frame->size);
	assert_int_equal(record.time, time);
}

static void expect_end(void)
{
	assert_int_equal(recording_next(recording, &record, &err), 0);
}

static void expect_text(const char *text)
{
	if (!strstr(err.text, text))
		fail_msg("\"%s\" lacks \"%s\"", err.text, text);
}

/* Returns how the recording ended. */
static int read_all(const void *bytes, size_t size, size_t *count)
{
	int result = open_bytes(bytes, size);

	*count = 0;
	if (result)
		return result;
	while ((result = recording_next(recording, &record, &err)) > 0) {
		++*count;
		if (record.kind == RECORD_FRAME)
			assert_in_range(record.size, 14, RECORDING_MAX_FRAME);
	}
	return result;
}

static void pcap_files_of_every_kind_can_be_joined(void **state)
{
	for (int i = 0; i < 4; i++) {
		file.big_endian = i & 1;
		capture_pcap_header(&file, i & 2 ? nanoseconds : microseconds, 1);
		capture_pcap_packet(&file, PACKET(ipv4.bytes, ipv4.size, .stamp = 7ULL << 32 | 5));
	}
	open_file(&file);
	for (int i = 0; i < 4; i++)
		expect_frame(&ipv4, 7 * second + (i & 2 ? 5 : 5000));
	expect_end();
}

static void modified_pcap_has_longer_record_headers(void **state)
{
	capture_pcap_header(&file, 0xa1b2cd34, 1);
	capture_put(&file, 8, 3);
	capture_put(&file, 8, ipv4.size << 32 | ipv4.size);
	capture_put(&file, 8, UINT64_MAX);
	capture_put_bytes(&file, ipv4.bytes, ipv4.size);
	open_file(&file);
	expect_frame(&ipv4, 3 * second);
	expect_end();
}

static void every_link_type_gives_the_same_frame(void **state)
{
	static const struct {
		uint32_t type;
		const struct frame *frame;
		const char *header;
		size_t size;
	} rows[] = {
		{ 0, &ipv4, BYTES("\2\0\0\0") },
		{ 0, &ipv4, BYTES("\0\0\0\2") },
		{ 0, &ipv6, BYTES("\x18\0\0\0") },
		{ 0, &ipv6, BYTES("\x1e\0\0\0") },
		{ 108, &ipv6, BYTES("\0\0\0\x18") },
		{ 12, &ipv6, BYTES("") },
		{ 14, &ipv4, BYTES("") },
		{ 101, &ipv4, BYTES("") },
		{ 101, &ipv6, BYTES("") },
		{ 228, &ipv4, BYTES("") },
		{ 229, &ipv6, BYTES("") },
		{ 113, &ipv4, BYTES("\0\4\0\1\0\006ABCDEF\0\0\x08\0") },
		{ 276, &ipv6, BYTES("\x86\xdd\0\0\0\0\0\2\0\1\0\006ABCDEF\0\0") },
		{ 0x24000001, &ipv4, BYTES("\2\0\0\0\0\2\2\0\0\0\0\1\x08\0") },
	};

	for (size_t i = 0; i < COUNT(rows); i++) {
		packed.size = 0;
		capture_put_bytes(&packed, rows[i].header, rows[i].size);
		capture_put_bytes(&packed, rows[i].frame->bytes + 14, rows[i].frame->size - 14);
		capture_pcap_header(&file, microseconds, rows[i].type);
		capture_pcap_packet(&file, PACKET(packed.bytes, packed.size));
	}
	open_file(&file);
	for (size_t i = 0; i < COUNT(rows); i++)
		expect_frame(rows[i].frame, 0);
}

static void what_cannot_be_a_frame_is_skipped_and_reading_goes_on(void **state)
{
	const struct {
		uint32_t type;
		struct capture_packet packet;
		enum record_kind kind;
	} rows[] = {
		{ 127, { ipv4.bytes, ipv4.size }, RECORD_UNKNOWN_LINK },
		{ 1, { ipv4.bytes, 13 }, RECORD_TOO_SHORT },
		{ 1, { ipv4.bytes, 14 }, RECORD_FRAME },
		{ 276, { ipv4.bytes, 19, 100 }, RECORD_TOO_SHORT },
		{ 101, { ipv4.bytes, 0, 100 }, RECORD_TOO_SHORT },
		{ 101, { BYTES("text") }, RECORD_NOT_IP },
		{ 1, { ipv4.bytes, 60, RECORDING_MAX_FRAME }, RECORD_FRAME },
		{ 1, { ipv4.bytes, 60, RECORDING_MAX_FRAME + 1 }, RECORD_TOO_LONG },
		{ 1, { ipv4.bytes, 60, UINT32_MAX }, RECORD_TOO_LONG },
		{ 1, { packed.bytes, 262144 }, RECORD_TOO_LONG },
		{ 1, { ipv4.bytes, 60, 20 }, RECORD_FRAME },
	};

	for (size_t i = 0; i < COUNT(rows); i++) {
		capture_pcap_header(&file, microseconds, rows[i].type);
		capture_pcap_packet(&file, &rows[i].packet);
	}
	open_file(&file);
	for (size_t i = 0; i < COUNT(rows); i++)
		expect_kind(rows[i].kind);
	expect_end();
}

static void snapped_packet_is_padded_with_zeroes(void **state)
{
	capture_pcap_header(&file, microseconds, 1);
	capture_pcap_packet(&file, PACKET(ipv4.bytes, ipv4.size));
	capture_pcap_packet(&file, PACKET(ipv4.bytes, 54, ipv4.size));
	open_file(&file);
	expect_frame(&ipv4, 0);
	assert_false(record.padded);
	memset(ipv4.bytes + 54, 0, ipv4.size - 54);
	expect_frame(&ipv4, 0);
	assert_true(record.padded);
}

static void offload_frame_gets_the_ip_length_that_it_lacks(void **state)
{
	capture_pcap_header(&file, microseconds, 1);
	memset(build(&ipv4, 4, 65535)->bytes + 16, 0, 2);
	memset(ipv4.bytes + 24, 0, 2);
	memset(build(&ipv6, 6, 30000)->bytes + 18, 0, 2);
	capture_pcap_packet(&file, PACKET(ipv4.bytes, ipv4.size));
	capture_pcap_packet(&file, PACKET(ipv6.bytes, ipv6.size));
	open_file(&file);
	expect_frame(build(&ipv4, 4, 65535), 0);
	expect_frame(build(&ipv6, 6, 30000), 0);
}

/* Two sections, and six packets in all three kinds of block. */
static void put_sections(void)
{
	for (int order = 0; order < 2; order++) {
		size_t start;

		file.big_endian = order;
		capture_section(&file);
		capture_interface(&file, INTERFACE(order ? 229 : 1, .snap_length = 41));
		capture_interface(&file, INTERFACE(order ? 1 : 229));
		start = capture_open_block(&file, 0x40000bad);
		capture_put_bytes(&file, BYTES("a custom block"));
		capture_close_block(&file, start);
		capture_enhanced_packet(&file, PACKET(ipv4.bytes, ipv4.size, 0, 1000000, order));

		start = capture_open_block(&file, 2);
		capture_put(&file, 2, !order);
		capture_put(&file, 2, 9);
		capture_pcap_packet(&file, PACKET(ipv6.bytes + 14, ipv6.size - 14, 0, 2000000));
		capture_close_block(&file, start);

		start = capture_open_block(&file, 3);
		capture_put(&file, 4, 100);
		capture_put_bytes(&file, ipv6.bytes + order * 14, 41);
		capture_close_block(&file, start);
	}
}

static void expect_sections(void)
{
	for (int order = 0; order < 2; order++) {
		expect_frame(&ipv4, second);
		expect_frame(&ipv6, 2 * second);
		expect_kind(RECORD_FRAME);
		assert_int_equal(record.size, 100 + order * 14);
		assert_memory_equal(record.frame, ipv6.bytes, 41 + order * 14);
		assert_true(record.padded);
		assert_int_equal(record.time, 2 * second);
	}
	expect_end();
}

static void each_section_has_its_own_byte_order_and_interfaces(void **state)
{
	put_sections();
	open_file(&file);
	expect_sections();
}

static void each_interface_has_its_own_clock(void **state)
{
	static const struct {
		struct capture_interface interface;
		uint64_t stamp, time;
	} rows[] = {
		{ { 1 }, 1700000000123456, 1700000000123456000 },
		{ { 1, .resolution = 9 }, 1700000000123456789, 1700000000123456789 },
		{ { 1, .resolution = 3 }, 1500, 1500000000 },
		{ { 1, .resolution = 12 }, 5000, 5 },
		{ { 1, .resolution = 0x80 | 10 }, 1536, 1500000000 },
		{ { 1, .resolution = 0x7f }, UINT64_MAX, 0 },
		{ { 1, .resolution = 0xff }, UINT64_MAX, 0 },
		{ { 1, .offset = 100 }, 1, 100000001000 },
		{ { 1, .offset = -1 }, 3000000, 2000000000 },
	};

	capture_section(&file);
	for (size_t i = 0; i < COUNT(rows); i++)
		capture_interface(&file, &rows[i].interface);
	for (size_t i = 0; i < COUNT(rows); i++)
		capture_enhanced_packet(&file, PACKET(ipv4.bytes, ipv4.size, 0, rows[i].stamp, i));
	open_file(&file);
	for (size_t i = 0; i < COUNT(rows); i++)
		expect_frame(&ipv4, rows[i].time);
}

static void gzip_may_have_several_members_and_trailing_zeroes(void **state)
{
	put_sections();
	capture_put_gzip(&packed, file.bytes, 101);
	capture_put_gzip(&packed, file.bytes, 0);
	capture_put_gzip(&packed, file.bytes + 101, file.size - 101);
	capture_put(&packed, 8, 0);
	open_file(&packed);
	expect_sections();
}

static void recording_larger_than_the_buffers_is_read_whole(void **state)
{
	size_t count = 0;

	srandom(1);
	capture_pcap_header(&file, microseconds, 1);
	for (; file.size < 800000; count++) {
		for (size_t i = 14; i < 60000; i++)
			ipv4.bytes[i] = random();
		capture_pcap_packet(&file, PACKET(ipv4.bytes, 14 + random() % 59000));
	}
	capture_put_gzip(&packed, file.bytes, file.size);
	open_file(&packed);
	for (size_t at = 24; count--; at += 16 + record.size) {
		expect_kind(RECORD_FRAME);
		assert_memory_equal(record.frame, file.bytes + at + 16, record.size);
	}
	expect_end();
	assert_int_equal(recording_consumed(recording), packed.size);
}

static void pipe_that_gives_one_byte_at_a_time_is_read(void **state)
{
	int ends[2];
	pid_t writer;

	put_sections();
	capture_put_gzip(&packed, file.bytes, file.size);
	assert_int_equal(socketpair(AF_UNIX, SOCK_SEQPACKET, 0, ends), 0);
	writer = fork();
	if (!writer) {
		for (size_t i = 0; i < packed.size && write(ends[1], packed.bytes + i, 1) == 1; i++)
			continue;
		_exit(0);
	}
	close(ends[1]);
	assert_int_equal(
		recording_open("x", &(struct input_source){ .fd = ends[0] }, &recording, &err), 0);
	expect_sections();
	close(ends[0]);
	waitpid(writer, NULL, 0);
}

static void pcap_cut_anywhere_gives_the_packets_before(void **state)
{
	size_t each = 16 + ipv4.size, count;

	capture_pcap_header(&file, microseconds, 1);
	for (int i = 0; i < 3; i++)
		capture_pcap_packet(&file, PACKET(ipv4.bytes, ipv4.size));
	for (size_t size = 4; size <= file.size; size++) {
		bool clean = size >= 24 && (size - 24) % each == 0;

		assert_int_equal(read_all(file.bytes, size, &count), clean ? 0 : -ENODATA);
		assert_int_equal(count, size < 24 ? 0 : (size - 24) / each);
		if (!clean)
			expect_text(size < 24 ? "inside its header" : "truncated");
	}
}

static void pcapng_or_gzip_cut_anywhere_is_noticed(void **state)
{
	size_t count = 0, clean_ends = 0, most = 0;

	put_sections();
	for (size_t size = 4; size <= file.size; size++) {
		int result = read_all(file.bytes, size, &count);

		assert_true(!result || result == -ENODATA);
		assert_in_range(count, most, most + !result);
		clean_ends += !result;
		most = count;
	}
	assert_int_equal(clean_ends, 14);
	assert_int_equal(most, 6);

	capture_put_gzip(&packed, file.bytes, file.size);
	for (size_t size = 2; size < packed.size; size++)
		assert_int_equal(read_all(packed.bytes, size, &count), -ENODATA);
	assert_int_equal(count, 6);
}

static void damage_is_named_with_its_place(void **state)
{
	static const struct {
		size_t at; /* the interface's block starts at 36, and the packet's at 68 */
		uint8_t value;
		const char *text;
	} rows[] = {
		{ 8, 0, "at byte 0, after packet 0: a section has no byte-order mark" },
		{ 12, 2, "pcapng version 2" },
		{ 40, 8, "at byte 36, after packet 0: a block claims 8 bytes" },
		{ 40, 33, "a block claims 33 bytes" },
		{ 54, 200, "an option is longer than its block" },
		{ 64, 0, "the two lengths of a block differ" },
		{ 76, 1, "at byte 68, after packet 0: a packet names interface 1" },
		{ 89, 1, "a packet claims 331 bytes in a block of 116" },
	};
	size_t count;

	for (size_t i = 0; i < COUNT(rows); i++) {
		file.size = 0;
		capture_section(&file);
		capture_interface(&file, INTERFACE(1));
		capture_enhanced_packet(&file, PACKET(ipv4.bytes, ipv4.size));
		file.bytes[rows[i].at] = rows[i].value;
		assert_int_equal(read_all(file.bytes, file.size, &count), -EBADMSG);
		expect_text(rows[i].text);
	}
}

static void wrong_gzip_checksum_is_damage(void **state)
{
	size_t count;

	put_sections();
	capture_put_gzip(&packed, file.bytes, file.size);
	packed.bytes[packed.size - 8] ^= 1;
	assert_int_equal(read_all(packed.bytes, packed.size, &count), -EBADMSG);
	expect_text("gzip");
}

static void other_formats_are_named(void **state)
{
	static const struct {
		const char *bytes;
		size_t size;
		const char *name;
	} rows[] = {
		{ BYTES(""), "empty" },
		{ BYTES("\x28\xb5\x2f\xfd...."), "zstd" },
		{ BYTES("\xfd\x37zXZ\0..."), "xz" },
		{ BYTES("PK\3\4"), "zip" },
		{ BYTES("snoop\0\0\0\0\0\0\2"), "snoop" },
		{ BYTES("GMBU\0\2"), "NetMon" },
		{ BYTES("12:00:00.1 IP 10.0.0.1.80 > 10.0.0.2.9: Flags [S]\r\n"), "is text" },
		{ BYTES("{\"log\": {}}"), "JSON" },
		{ BYTES("\1\2\3"), "unknown format" },
	};

	for (size_t i = 0; i < COUNT(rows); i++) {
		assert_int_equal(open_bytes(rows[i].bytes, rows[i].size), -EINVAL);
		expect_text(rows[i].name);
		packed.size = 0;
		capture_put_gzip(&packed, rows[i].bytes, rows[i].size);
		assert_int_equal(open_bytes(packed.bytes, packed.size), -EINVAL);
		expect_text(rows[i].name);
	}
}

static void randomly_damaged_files_end_with_a_message(void **state)
{
	srandom(2);
	put_sections();
	for (int round = 0; round < 3000; round++) {
		size_t count;

		memcpy(packed.bytes, file.bytes, file.size);
		for (int i = 0; i < 3; i++)
			packed.bytes[random() % file.size] = random() % 3 ? random() : 0;
		err.text[0] = '\0';
		if (read_all(packed.bytes, file.size, &count))
			expect_text("x: ");
		assert_in_range(count, 0, 10);
	}
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, reset, reset)

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(pcap_files_of_every_kind_can_be_joined),
		TEST(modified_pcap_has_longer_record_headers),
		TEST(every_link_type_gives_the_same_frame),
		TEST(what_cannot_be_a_frame_is_skipped_and_reading_goes_on),
		TEST(snapped_packet_is_padded_with_zeroes),
		TEST(offload_frame_gets_the_ip_length_that_it_lacks),
		TEST(each_section_has_its_own_byte_order_and_interfaces),
		TEST(each_interface_has_its_own_clock),
		TEST(gzip_may_have_several_members_and_trailing_zeroes),
		TEST(recording_larger_than_the_buffers_is_read_whole),
		TEST(pipe_that_gives_one_byte_at_a_time_is_read),
		TEST(pcap_cut_anywhere_gives_the_packets_before),
		TEST(pcapng_or_gzip_cut_anywhere_is_noticed),
		TEST(damage_is_named_with_its_place),
		TEST(wrong_gzip_checksum_is_damage),
		TEST(other_formats_are_named),
		TEST(randomly_damaged_files_end_with_a_message),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
