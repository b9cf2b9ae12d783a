/* Faults of hardware that no virtual device can have, and the quoting of fixes. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "doctor/checks.h"

static int set_up(void **state)
{
	struct doctor *doctor = calloc(1, sizeof(*doctor));

	if (!doctor)
		return -1;
	doctor->nics.set.key_size = sizeof(uint32_t);
	*state = doctor;
	return 0;
}

static int tear_down(void **state)
{
	struct doctor *doctor = *state;

	nics_free(&doctor->nics);
	json_decref(doctor->findings.list);
	free(doctor);
	return 0;
}

static const struct nic *add(struct doctor *doctor, struct nic nic)
{
	nic.link_netns = -1;
	return memcpy(item_set_obtain(&doctor->nics.set, &nic.ifindex, sizeof(nic)), &nic,
		      sizeof(nic));
}

static void expect_one(struct doctor *doctor, const char *level, const char *fix)
{
	const json_t *found = json_array_get(doctor->findings.list, 0);

	assert_int_equal(json_array_size(doctor->findings.list), 1);
	assert_string_equal(json_string_value(json_object_get(found, "level")), level);
	assert_string_equal(json_string_value(json_object_get(found, "fix")) ?: "", fix);
	json_array_clear(doctor->findings.list);
}

static void lro_is_an_error_in_both_modes(void **state)
{
	const struct nic *nic = add(*state, (struct nic){ 2, "eno1", .lro = true });

	for (int native = 0; native < 2; native++) {
		doctor_check_offloads(*state, &(struct ingress){ nic, native });
		expect_one(*state, "error", "ethtool -K eno1 lro off");
	}
}

static void gro_is_harmless_in_native_mode(void **state)
{
	const struct nic *nic = add(*state, (struct nic){ 2, "eno1", .gro = true });

	doctor_check_offloads(*state, &(struct ingress){ nic, true });
	expect_one(*state, "ok", "");
}

static void merging_is_found_below_a_vlan_on_a_bond(void **state)
{
	const struct nic *vlan = add(*state, (struct nic){ 5, "bond0.7", "vlan", .link = 4 });

	add(*state, (struct nic){ 4, "bond0", "bond", .gro = true });
	add(*state, (struct nic){ 2, "eno1", .master = 4 });
	add(*state, (struct nic){ 3, "eno2", .master = 4, .gro = true });
	add(*state, (struct nic){ 6, "eno3", .gro = true, .lro = true });
	doctor_check_offloads(*state, &(struct ingress){ vlan, false });
	expect_one(*state, "error", "ethtool -K eno2 gro off");
}

static void a_card_that_takes_no_redirects_is_named(void **state)
{
	doctor_check_egress(*state, &(struct nic){ 2, "eno2", .takes_redirects = ANSWER_YES });
	doctor_check_egress(*state, &(struct nic){ 3, "eno3", .takes_redirects = ANSWER_NO });
	expect_one(*state, "error", "ringlb attach eno3  # or set `xdp_mode: generic`");
}

static void a_bond_is_checked_on_its_ports(void **state)
{
	struct doctor *doctor = *state;
	const struct ingress bond = { add(doctor, (struct nic){ 4, "bond0", "bond" }), true };

	doctor->cpus = 32;
	add(doctor, (struct nic){ 5, "bond0.7", "vlan", .link = 4 });
	add(doctor, (struct nic){ 2, "eno1", "", "mlx5_core", .master = 4, .strips_vlans = true,
				  .queues.combined = 32 });
	add(doctor, (struct nic){ 3, "eno2", "", "mlx5_core", .master = 4, .queues.combined = 8,
				  .most_queues.combined = 63 });
	doctor_check_offloads(doctor, &bond);
	expect_one(doctor, "warning", "ethtool -K eno1 rxvlan off");
	doctor_check_queues(doctor, &bond);
	expect_one(doctor, "warning",
		   "ethtool -L eno2 combined 32  # or list the ports in `interfaces`, in place of "
		   "the bond");
}

static void a_card_that_takes_redirects_needs_a_queue_for_each_cpu(void **state)
{
	struct doctor *doctor = *state;
	struct nic card = {
		2, "eno2", "", "i40e", .queues.combined = 8, .most_queues.combined = 16
	};

	doctor->cpus = 8;
	doctor_check_egress_queues(doctor, &card);
	doctor->cpus = 16;
	doctor_check_egress_queues(doctor, &card);
	expect_one(doctor, "warning", "ethtool -L eno2 combined 16");
	doctor->cpus = 32;
	doctor_check_egress_queues(doctor, &card);
	expect_one(doctor, "warning", "# keep the balancing cards' interrupts on CPUs 0 to 7");
}

static void a_name_of_any_bytes_stays_one_word_of_text(void **state)
{
	const struct nic *nic = add(*state, (struct nic){ 2, "a;b'\xff\033$x", .lro = true });

	doctor_check_offloads(*state, &(struct ingress){ nic, true });
	expect_one(*state, "error", "ethtool -K 'a;b'\\''? $x' lro off");
}

static void a_long_word_is_cut_within_its_quotes(void **state)
{
	char text[2 * SHELL_WORD_SIZE] = { 0 }, word[SHELL_WORD_SIZE];

	(void)state;
	for (size_t lead = 0; lead < 4; lead++) {
		memset(text, '\'', sizeof(text) - 1);
		memset(text, 'x', lead);
		shell_word(text, word);
		assert_string_equal(word + strlen(word) - 5, "'\\'''");
	}
}

int main(void)
{
#define CASE(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
	const struct CMUnitTest tests[] = {
		CASE(lro_is_an_error_in_both_modes),
		CASE(gro_is_harmless_in_native_mode),
		CASE(merging_is_found_below_a_vlan_on_a_bond),
		CASE(a_card_that_takes_no_redirects_is_named),
		CASE(a_bond_is_checked_on_its_ports),
		CASE(a_card_that_takes_redirects_needs_a_queue_for_each_cpu),
		CASE(a_name_of_any_bytes_stays_one_word_of_text),
		CASE(a_long_word_is_cut_within_its_quotes),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
