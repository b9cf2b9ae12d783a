/* Which MACs count on an interface, for stacks of devices that are made up. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "net/ingress_macs.h"

enum {
	DEVICES = 12
};

static struct item_set devices = { .key_size = sizeof(uint32_t) };
static struct ingress_macs macs;
static struct config config;

static int tear_down(void **state)
{
	(void)state;
	item_set_clear(&devices, free);
	macs.count = 0;
	return 0;
}

/* Its MAC ends in its index. */
static struct device *add(uint32_t ifindex, enum device_kind kind, uint32_t lower, uint32_t master)
{
	const struct device device = {
		ifindex,          .lower = lower,
		.master = master, .mac = { 2, 0, 0, 0, ifindex >> 8, ifindex },
		.kind = kind,     .ethernet = true
	};

	return memcpy(item_set_obtain(&devices, &ifindex, sizeof(device)), &device, sizeof(device));
}

static bool counts(uint32_t ifindex, uint32_t owner)
{
	for (size_t i = 0; i < macs.count; i++)
		if (macs.entries[i].ifindex == ifindex && macs.entries[i].mac[5] == owner)
			return true;
	return false;
}

/* Every device above another has a higher index, so one pass upwards finds them all. */
static void trace_upwards(uint32_t from, bool reached[DEVICES + 1])
{
	reached[from] = true;
	for (uint32_t i = from; i <= DEVICES; i++) {
		const struct device *device = devices_find(&devices, i);

		reached[i] |= device->lower && reached[device->lower];
		if (reached[i] && device->master)
			reached[device->master] = true;
	}
}

/* They are listed from the top, against the order in which frames pass them. */
static void make_random_stack(unsigned int *seed)
{
	uint32_t bridge = 0;

	for (uint32_t i = DEVICES; i; i--) {
		bool is_bridge = rand_r(seed) % 4 == 0;
		uint32_t lower = is_bridge ? 0 : rand_r(seed) % i;

		add(i, is_bridge ? DEVICE_BRIDGE : DEVICE_MACVLAN, lower,
		    rand_r(seed) % 3 ? 0 : bridge);
		bridge = is_bridge ? i : bridge;
	}
}

static void exactly_the_devices_above_count(void **state)
{
	unsigned int seed = 1;

	for (int round = 0; round < 500; round++) {
		uint32_t attached = 1 + rand_r(&seed) % DEVICES;
		bool reached[DEVICES + 1] = { 0 };

		make_random_stack(&seed);
		trace_upwards(attached, reached);
		ingress_macs_add(&macs, &devices, attached, &config);
		assert_int_equal(macs.entries[0].mac[5], attached);
		for (uint32_t i = 1; i <= DEVICES; i++)
			assert_int_equal(counts(attached, i), reached[i]);
		tear_down(state);
	}
}

static void a_bonds_ports_have_its_macs_and_a_vrf_adds_none(void **state)
{
	(void)state;
	add(1, DEVICE_OTHER, 0, 3);
	add(2, DEVICE_OTHER, 0, 3);
	add(3, DEVICE_BOND, 0, 5);
	add(4, DEVICE_VLAN, 3, 0);
	add(5, DEVICE_VRF, 0, 0);
	ingress_macs_add(&macs, &devices, 3, &config);
	for (uint32_t ifindex = 1; ifindex <= 3; ifindex++)
		for (uint32_t owner = 1; owner <= 5; owner++)
			assert_int_equal(counts(ifindex, owner), owner != 5);
	for (size_t i = 0; i < macs.count; i++)
		assert_int_equal(macs.entries[i].bond, macs.entries[i].ifindex == 3 ? 0 : 3);
}

static void an_interface_with_too_many_gets_no_entry_and_so_takes_any(void **state)
{
	(void)state;
	add(1, DEVICE_OTHER, 0, 0);
	add(2, DEVICE_OTHER, 0, 0);
	for (uint32_t i = 0; i < INGRESS_MAX_MACS; i++)
		add(3 + i, DEVICE_MACVLAN, 1, 0);
	ingress_macs_add(&macs, &devices, 1, &config);
	ingress_macs_add(&macs, &devices, 2, &config);
	assert_int_equal(macs.count, 1);
	assert_true(counts(2, 2));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_teardown(exactly_the_devices_above_count, tear_down),
		cmocka_unit_test_teardown(a_bonds_ports_have_its_macs_and_a_vrf_adds_none,
					  tear_down),
		cmocka_unit_test_teardown(an_interface_with_too_many_gets_no_entry_and_so_takes_any,
					  tear_down),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
