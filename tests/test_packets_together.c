/* A feature that is off is dead code to the verifier, so only a program with all of them on shows
 * that they fit its limits together. */
#include <bpf/bpf.h>

#include "support/rig.h"

#define GUARDED "persistence: 10m, deny: [203.0.113.0/24], rate_limit: {new_flows: 1000}"
#define TRANSLATED(name, address, backend)                                                         \
	"{name: " name ", address: '" address                                                      \
	"', port: 81, protocol: [tcp, udp], forward: fullnat, proxy_protocol: true, " GUARDED      \
	", backends: ['" backend "']}"

static void every_feature_works_beside_the_others(void)
{
	struct bpf_prog_info info = { 0 };
	uint32_t size = sizeof(info);

	SERVE(.keys = GUARDED, .quic_ids = { "0a01", "0a02" }, .mtu = 1500,
	      .other_services = TRANSLATED("four", "192.0.2.81", "10.0.2.81") ", " TRANSLATED(
		      "six", "2001:db8:ffff::81", "2001:db8:2::81"));
	assert_outcome(SEND(.tcp_flags = FRAME_SYN), LB_FORWARDED);
	assert_outcome(SEND(.protocol = FRAME_UDP), LB_FORWARDED);
	if (rig.family == 4)
		assert_outcome(SEND(.source = "203.0.113.9"), LB_DROP_DENIED);
	assert_int_equal(bpf_obj_get_info_by_fd(dataplane_program_fd(rig.dataplane), &info, &size),
			 0);
	if (rig.traced && rig.family == 6)
		print_message("the verifier followed %u instructions of 1000000\n",
			      info.verified_insns);
}

int main(void)
{
	const struct CMUnitTest cases[] = {
		RIG_IPIP(every_feature_works_beside_the_others),
	};

	rig.sends_pieces = true;
	return cmocka_run_group_tests(cases, NULL, rig_close);
}
