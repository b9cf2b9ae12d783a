/* Lets the members of `status_group` read. */
#include <errno.h>
#include <grp.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/state.h"
#include "lib/text.h"

static int find_group(const char *name, gid_t *out, struct error *err)
{
	const struct group *group = getgrnam(name);
	unsigned long long number = strtoull(name, NULL, 10);

	if (group)
		*out = group->gr_gid;
	else if (!name[strspn(name, "0123456789")] && number < CONTROL_NO_GROUP)
		*out = number;
	else
		return error_set(err, -ENOENT,
				 "status_group: this host has no group %s; make it with `groupadd`",
				 QUOTED(name));
	return 0;
}

static int reconfigure(struct daemon *daemon, void *self, const struct config *file,
		       struct error *err)
{
	(void)self;
	gid_t group = CONTROL_NO_GROUP;
	int result = *file->status_group ? find_group(file->status_group, &group, err) : 0;

	if (!result)
		control_admit(daemon->control, group);
	return result;
}

static int start(struct daemon *daemon, void *self, struct error *err)
{
	return reconfigure(daemon, self, daemon->file, err);
}

const struct part part_access = { .start = start, .reconfigure = reconfigure };
