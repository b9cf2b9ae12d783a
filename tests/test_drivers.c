/* Refusals of drivers that no test machine has, from the settings that each would report. */
#include <errno.h>
#include <linux/version.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <string.h>

#include <cmocka.h>

#include "net/drivers.h"

#define ON_6_12(driver, mtu) "eth0", driver, KERNEL_VERSION(6, 12, 0), mtu
#define ON_6_1(driver, mtu) "eth0", driver, KERNEL_VERSION(6, 1, 0), mtu

static const struct {
	struct driver_facts facts;
	int refusal;
	const char *fix; /* NULL: no cause may be named */
} rows[] = {
	{ { ON_6_1("ena", 1500), .queues.combined = 8, .most_queues.combined = 8 },
	  -EINVAL,
	  "ethtool -L eth0 combined 4" },
	{ { ON_6_1("ena", 3000), .queues.combined = 3, .most_queues.combined = 5 },
	  0,
	  "ethtool -L eth0 combined 2" },
	{ { ON_6_1("ena", 9001), .queues.combined = 4, .most_queues.combined = 8 },
	  -EINVAL,
	  "ip link set eth0 mtu 3498" },
	{ { ON_6_1("ena", 9001), .queues.combined = 8, .most_queues.combined = 8 },
	  -EINVAL,
	  "ethtool -L eth0 combined 4 && ip link set eth0 mtu 3498" },
	{ { ON_6_1("ena", 3498), .queues.combined = 4, .most_queues.combined = 8 }, 0, NULL },
	{ { ON_6_1("ena", 1500), .queues.combined = 1, .most_queues.combined = 1 },
	  -EINVAL,
	  "ethtool -l eth0" },
	{ { ON_6_12("gve", 1460), .queues = { 4, 4 }, .most_queues = { 4, 4 } },
	  -EINVAL,
	  "ethtool -L eth0 rx 2 tx 2" },
	{ { ON_6_12("gve", 1460), .queues = { 4, 2 }, .most_queues = { 4, 4 } },
	  -EINVAL,
	  "ethtool -L eth0 rx 2 tx 2" },
	{ { ON_6_12("gve", 8896), .queues = { 2, 2 }, .most_queues = { 4, 4 } },
	  -EOPNOTSUPP,
	  "ip link set eth0 mtu 2032" },
	{ { ON_6_1("gve", 1460), .queues = { 4, 4 }, .most_queues = { 4, 4 } }, -EOPNOTSUPP, NULL },
	{ { ON_6_1("bnxt_en", 9000), .queues = { 4, 4 } },
	  -EOPNOTSUPP,
	  "ethtool -L eth0 rx 0 tx 0 combined 4" },
	{ { ON_6_1("i40e", 9000) }, -EINVAL, "ip link set eth0 mtu 3046" },
	{ { ON_6_12("i40e", 9000) }, 0, NULL },
	{ { ON_6_12("igc", 1520) }, 0, "ip link set eth0 mtu 1500" },
	{ { ON_6_1("mlx5_core", 1600), .lro = true }, -EINVAL, "ethtool -K eth0 lro off" },
	{ { ON_6_1("some", 1600) }, -EINVAL, NULL },
	{ { ON_6_1("some", 9000) }, -EOPNOTSUPP, NULL },
	{ { ON_6_1("some", 9000) }, -EINVAL, "ip link set eth0 mtu 1500" },
};

static void each_refusal_has_the_command_that_mends_it(void **state)
{
	struct driver_obstacle obstacle;

	(void)state;
	for (size_t i = 0; i < sizeof(rows) / sizeof(*rows); i++) {
		bool found = driver_find_obstacle(&rows[i].facts, rows[i].refusal, &obstacle);

		if (found != (rows[i].fix != NULL))
			fail_msg("row %zu: %s", i, found ? obstacle.cause : "no cause");
		if (found)
			assert_string_equal(obstacle.fix, rows[i].fix);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(each_refusal_has_the_command_that_mends_it),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
