#include <errno.h>

#include "cli/commands.h"
#include "control/control.h"
#include "dataplane/dataplane.h"
#include "dataplane/folders.h"
#include "dataplane/links.h"
#include "fleet/announce.h"

/* With the last link go the maps, and the routes that draw traffic here. */
static int detach_alone(const struct cli_args *args, struct error *err)
{
	struct folder_locks locks;
	int result = folders_lock(args->run_dir, args->pin_dir, &locks, err);
	struct error unrouted;

	if (result)
		return result;
	result = links_detach(args->pin_dir, args->operands[0], err);
	if (!links_prune(args->pin_dir)) {
		dataplane_unpin(args->pin_dir);
		if (announce_clear(args->run_dir, &unrouted) && !result)
			result = error_set(err, -EIO, "detached, but %s", unrouted.text);
	}
	folders_unlock(&locks);
	return result;
}

static int run(const struct cli_args *args)
{
	json_t *request =
		json_pack("{s:s, s:s}", "command", "detach", "interface", args->operands[0]);
	struct error err;
	int result = control_ask(args->run_dir, request, NULL, &err);

	json_decref(request);
	if (result == -ECONNREFUSED)
		result = detach_alone(args, &err);
	return result ? cli_fail("%s", err.text) : cli_conclude(args, NULL);
}

const struct cli_command command_detach = {
	.name = "detach",
	.operands = "IFACE",
	.least = 1,
	.most = 1,
	.summary = "Stop balancing on an interface",
	.details = "With no daemon running, detaching the last interface also removes the pinned "
		   "maps\n"
		   "and the announced routes.",
	.options = cli_json_only,
	.run = run,
};
