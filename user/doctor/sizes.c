/* Pings each backend with the largest packet that the balancer would send it, since a narrow hop
 * further on lets small requests pass and makes uploads hang. */
#include <sys/param.h>

#include "doctor/checks.h"
#include "doctor/echo.h"
#include "lib/text.h"

static bool is_settled(const struct echo_target *target)
{
	return target->largest >= target->size || target->told_mtu;
}

/* Later attempts try the usual smaller MTUs too, to tell a narrow hop from a filter. */
static void send_sizes(struct echo *echo, const struct echo_target *target, int attempt)
{
	static const uint32_t usual[] = { 0, 1280, 1400, 1420, 1450, 1460, 1476, 1480, 1492, 1500 };

	echo_send(echo, target, target->size);
	for (size_t i = 0; attempt && i < MNL_ARRAY_SIZE(usual); i++)
		if (usual[i] < target->size && usual[i] >= target->largest)
			echo_send(echo, target, usual[i]);
}

static void add_targets(const struct doctor *doctor, struct echo *echo,
			const struct config_service *service)
{
	for (size_t i = 0; i < service->backend_count; i++) {
		const struct config_backend *backend = &service->backends[i];
		uint32_t size = doctor_largest_client_packet(doctor) +
				forward_overhead(service->forward, backend->address.family,
						 service->second_chance);
		struct echo_target *target;
		struct next_hop hop;

		routes_next_hop(doctor->routes, doctor->config, service, backend, &hop);
		/* A backend that is given by its MAC need not answer at its address. */
		target = hop.resolved && !backend->has_mac ? echo_add(echo, backend) : NULL;
		if (target)
			target->size = MAX(target->size, MIN(size, hop.mtu));
	}
}

static void report_narrow(struct findings *out, const struct echo_target *target)
{
	const char *address = ADDRESS_TEXT(&target->backend->address);

	if (target->told_mtu)
		finding(out, LEVEL_WARNING, "mtu", address,
			"a router on the way takes %u bytes, where %u are needed: larger packets "
			"get an ICMP error, and uploads stall where that is filtered",
			target->told_mtu, target->size);
	else
		finding(out, LEVEL_ERROR, "mtu", address,
			"a ping of %u bytes is lost without a word, though one of %u is answered, "
			"so uploads hang",
			target->size, target->largest);
	finding_fix(out,
		    "# raise the MTU to %u on every hop and on the backend, or set `mtu: %u` in "
		    "the file",
		    target->size, target->told_mtu ?: MAX(target->largest, 1280));
}

void doctor_probe_sizes(struct doctor *doctor)
{
	struct findings *out = &doctor->findings;
	size_t passed = 0, silent = 0;
	struct echo echo;

	echo_init(&echo, doctor->routes);
	for (size_t i = 0; i < doctor->config->service_count; i++)
		add_targets(doctor, &echo, &doctor->config->services[i]);
	echo_run(&echo, send_sizes, is_settled);
	for (size_t i = 0; i < echo.count; i++) {
		const struct echo_target *target = &echo.targets[i];

		if (target->largest >= target->size)
			passed++;
		else if (target->largest || target->told_mtu)
			report_narrow(out, target);
		else
			silent++;
	}
	if (passed)
		finding(out, LEVEL_OK, "mtu", "", "%zu backend%s answered a ping of full size",
			passed, plural(passed));
	if (silent)
		finding(out, LEVEL_NOTE, "mtu", "",
			"%zu backend%s answered no ping, so the MTU on the way is unknown", silent,
			plural(silent));
	if (echo.left_out)
		finding(out, LEVEL_NOTE, "mtu", "",
			"only the first %d backends are pinged; --service picks others",
			ECHO_MOST_TARGETS);
	echo_close(&echo);
}
