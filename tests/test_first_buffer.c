/* Frames whose headers lie outside their first buffer, as some drivers leave them. */
#include <string.h>
#include <sys/utsname.h>

#include "support/rig.h"

static const size_t first_buffers[] = { 14, 15, 18, 21, 33, 34, 38, 41, 53, 57 };

/* An older kernel cannot be made to run such a frame. */
static void require_linux_6_18(void)
{
	struct utsname system;

	uname(&system);
	if (strverscmp(system.release, "6.18") < 0)
		skip();
}

static void packets_are_balanced_wherever_their_headers_lie(void)
{
	static const size_t sizes[] = { 100, 128, 129, 1400, 8900 };
	static const struct frame_tag tags[] = { { FRAME_DOT1AD, 7 }, { FRAME_DOT1Q, 8 } };

	require_linux_6_18();
	for (int tagged = 0; tagged < 2; tagged++) {
		SERVE(.tags = { { tagged ? FRAME_DOT1Q : 0, 9 } });
		for (size_t turn = 0; turn < 3 * COUNT(first_buffers); turn++) {
			struct frame_spec spec = { .protocol = turn / 2 % 2,
						   .ip_size = sizes[turn / 3 % COUNT(sizes)],
						   .padding = turn % 7 == 0 };

			memcpy(spec.tags, tags, turn % 3 * sizeof(*tags));
			rig.first_buffer = first_buffers[turn % COUNT(first_buffers)];
			assert_reaches(rig_send(&spec), rig_owner(RIG_CLIENT_PORT));
		}
	}
}

static void the_rest_is_handled_as_in_one_buffer(void)
{
	struct frame_spec reply = rig_reply(FRAME_TCP, RIG_CLIENT_PORT), error = rig_error(&reply);
	struct frame_spec ping = rig_ping();

	require_linux_6_18();
	SERVE(.mtu = 1500);
	for (size_t i = 0; i < COUNT(first_buffers); i++) {
		rig.first_buffer = first_buffers[i];
		assert_outcome(SEND(.destination_port = 81, .ip_size = 100), LB_PASSED);
		assert_outcome(rig_send(&ping), LB_REPLIED_PING);
		assert_outcome(SEND(.ip_size = 3000, .dont_fragment = true), LB_REPLIED_TOO_BIG);
		assert_reaches(rig_send(&error), rig_owner(RIG_CLIENT_PORT));
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		RIG_CASE(packets_are_balanced_wherever_their_headers_lie),
		RIG_IPIP(the_rest_is_handled_as_in_one_buffer),
	};

	return cmocka_run_group_tests(tests, NULL, rig_close);
}
