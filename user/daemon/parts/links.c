/* Keeps the wanted interfaces attached, and carries out `attach` and `detach`. */
#include <errno.h>
#include <string.h>

#include "daemon/state.h"

struct links {
	struct error trouble;
};

static int start(struct daemon *daemon, void *self, struct error *err)
{
	const struct interfaces_host host = { .pin_dir = daemon->options.pin_dir,
					      .dataplane = daemon->dataplane,
					      .routes = daemon->routes,
					      .config = &daemon->config };

	(void)self;
	/* A start that fails here changes nothing of what an earlier daemon has left forwarding. */
	return interfaces_exist(daemon->routes, daemon->file, err)
		       ?: interfaces_open(&daemon->interfaces, &host, err);
}

static void applied(struct daemon *daemon, void *self)
{
	(void)self;
	interfaces_applied(&daemon->interfaces);
}

static bool tick(struct daemon *daemon, void *self)
{
	(void)self;
	if (daemon_second_has_passed(daemon))
		interfaces_tick(&daemon->interfaces);
	return false;
}

static const char *unready(struct daemon *daemon, void *self)
{
	struct links *links = self;

	return interfaces_can_forward(&daemon->interfaces, &links->trouble) ? NULL
									    : links->trouble.text;
}

static void stop(struct daemon *daemon, void *self)
{
	(void)self;
	interfaces_close(&daemon->interfaces);
}

const struct part part_links = {
	.size = sizeof(struct links),
	.start = start,
	.applied = applied,
	.tick = tick,
	.unready = unready,
	.stop = stop,
};

int request_attach(struct daemon *daemon, const struct request *request,
		   struct control_reply *reply, struct error *err)
{
	struct error notice;
	int result = interfaces_add(&daemon->interfaces, request->interface, &notice, err);

	if (result == -ENODEV && strlen(request->interface) >= IF_NAMESIZE)
		return error_set(err, result,
				 "%s: no such interface; a name has at most %d bytes, unless `ip "
				 "link` shows it as an altname",
				 request->interface, IF_NAMESIZE - 1);
	if (result)
		return result;
	if (*notice.text)
		control_set(reply, "notice", control_text(notice.text));
	daemon_refresh(daemon);
	return 0;
}

int request_detach(struct daemon *daemon, const struct request *request,
		   struct control_reply *reply, struct error *err)
{
	int result = interfaces_remove(&daemon->interfaces, request->interface, err);

	(void)reply;
	if (!result)
		daemon_refresh(daemon);
	return result;
}
