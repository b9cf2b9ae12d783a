/* The earlier calls of interfaces.h, until their callers have gone. */
#include <errno.h>

#include "daemon/state.h"

void interfaces_adopt(struct interfaces *set, const char *pin_dir, enum config_xdp_mode mode)
{
	struct daemon *daemon = (void *)((char *)set - offsetof(struct daemon, interfaces));
	const struct interfaces_host host = { pin_dir, daemon->dataplane, daemon->routes,
					      &daemon->config };
	struct error ignored;

	interfaces_open(set, &host, &ignored);
	set->wanted.mode = mode;
}

int interfaces_attach(struct interfaces *set, const char *name, int program, struct error *notice)
{
	struct error err;
	int result = interfaces_add(set, name, notice, &err);

	(void)program;
	return result ? error_set(notice, result, "%s", err.text) : 0;
}

int interfaces_detach(struct interfaces *set, const char *name, struct error *err)
{
	return interfaces_remove(set, name, err);
}

int interfaces_extend(struct interfaces *set, const struct config *previous,
		      const struct config *next, int program, struct error *err)
{
	int result = interfaces_prepare(set, previous, next, err);

	(void)program;
	if (!result && !previous)
		interfaces_commit(set, NULL, next);
	return result;
}

void interfaces_restore(struct interfaces *set, const struct interfaces *before, int program)
{
	(void)before, (void)program;
	interfaces_undo(set);
}

void interfaces_retire(struct interfaces *set, const struct config *previous,
		       const struct config *next)
{
	interfaces_commit(set, previous, next);
}

bool interfaces_check(struct interfaces *set, int program)
{
	(void)program;
	interfaces_tick(set);
	return false;
}

int links_find_interface(const char *name, struct error *err)
{
	return (int)if_nametoindex(name)
		       ?: error_set(err, -ENODEV,
				    "%s: cannot attach: no such interface; `ip link` lists them",
				    name);
}
