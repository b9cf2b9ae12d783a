/* `config`: the configuration in force, and for `plan --running` what lies on top of the file. */
#include <errno.h>
#include <stdlib.h>

#include "daemon/state.h"

int request_config(struct daemon *daemon, const struct request *request,
		   struct control_reply *reply, struct error *err)
{
	char *yaml = reply->for_root ? config_to_yaml(daemon->config)
				     : config_to_public_yaml(daemon->config);

	(void)request;
	if (!yaml)
		return error_system(err, -ENOMEM, "cannot write out the configuration");
	control_set(reply, "yaml", json_string(yaml));
	control_set(reply, "overrides", json_incref(daemon->overrides));
	if (daemon->fleet && reply->for_root)
		control_set(reply, "membership", json_deep_copy(fleet_membership(daemon->fleet)));
	if (!reply->for_root)
		control_set(reply, "secrets_hidden", json_true());
	free(yaml);
	return 0;
}
