/* Keeps the wanted interfaces attached, and carries out `attach` and `detach`. */
#include "daemon/state.h"

static bool tick(struct daemon *daemon, void *self)
{
	(void)self;
	return daemon_second_has_passed(daemon) &&
	       interfaces_check(&daemon->interfaces, dataplane_program_fd(daemon->dataplane));
}

const struct part part_links = { .tick = tick };

int request_attach(struct daemon *daemon, const struct request *request,
		   struct control_reply *reply, struct error *err)
{
	int result = interfaces_attach(&daemon->interfaces, request->interface,
				       dataplane_program_fd(daemon->dataplane), err);

	if (result)
		return result;
	if (*err->text)
		control_add_json(reply->out, json_pack("{s:s}", "notice", err->text));
	daemon_refresh(daemon);
	return 0;
}

int request_detach(struct daemon *daemon, const struct request *request,
		   struct control_reply *reply, struct error *err)
{
	int result = interfaces_detach(&daemon->interfaces, request->interface, err);

	(void)reply;
	if (!result)
		daemon_refresh(daemon);
	return result;
}
