/* `config`: the configuration in force. */
#include <errno.h>
#include <stdlib.h>

#include "daemon/state.h"

int request_config(struct daemon *daemon, const struct request *request,
		   struct control_reply *reply, struct error *err)
{
	char *yaml = config_to_yaml(daemon->config);

	(void)request;
	if (!yaml)
		return error_system(err, -ENOMEM, "cannot write out the configuration");
	control_add_json(reply->out, json_pack("{s:s}", "yaml", yaml));
	free(yaml);
	return 0;
}
