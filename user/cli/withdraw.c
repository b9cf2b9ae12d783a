/* `withdraw` and `announce`: take a balancer out of service, and put it back. Only the routes
 * change, so it forwards whatever the routers still send. */
#include <errno.h>

#include "cli/commands.h"
#include "control/control.h"
#include "fleet/announce.h"

static int run_withdraw(const struct cli_args *args)
{
	json_t *request = json_pack("{s:s}", "command", "withdraw"), *reply = NULL;
	struct error err;
	int result = control_ask(args->run_dir, request, &reply, &err);

	json_decref(request);
	/* Routes outlast the daemon, so there must be a way to remove them without it. */
	if (result == -ECONNREFUSED)
		result = announce_withdraw_alone(args->run_dir, &err);
	return result ? cli_fail("%s", err.text) : cli_conclude(args, reply);
}

static int run_announce(const struct cli_args *args)
{
	return cli_tell(args, json_pack("{s:s}", "command", "announce"));
}

const struct cli_command command_withdraw = {
	.name = "withdraw",
	.summary = "Take this balancer out of service by removing its routes",
	.details =
		"It keeps forwarding what still arrives. It stays withdrawn through reloads and\n"
		"restarts of the daemon, until `ringlb announce` or a reboot. Needs `announce` in\n"
		"the configuration, and works with no daemon.",
	.options = cli_json_only,
	.run = run_withdraw,
};

const struct cli_command command_announce = {
	.name = "announce",
	.summary = "Put a withdrawn balancer back in service",
	.details = "Each service address that has a healthy backend gets its route again.",
	.options = cli_json_only,
	.run = run_announce,
};
