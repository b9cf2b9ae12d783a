/* Calls the parts' hooks in order. */
#include <errno.h>
#include <stdlib.h>

#include "daemon/state.h"
#include "lib/log.h"

#define PART_ROW(name) &part_##name,
static const struct part *const parts[PART_COUNT] = { PARTS(PART_ROW) };

int parts_start(struct daemon *daemon, struct error *err)
{
	int result = 0;

	for (size_t i = 0; !result && i < PART_COUNT; i++) {
		daemon->parts[i] = calloc(1, parts[i]->size ?: 1);
		if (!daemon->parts[i])
			return error_system(err, -ENOMEM, "cannot start");
		if (parts[i]->start)
			result = parts[i]->start(daemon, daemon->parts[i], err);
	}
	return result;
}

int parts_reconfigure(struct daemon *daemon, const struct config *file, struct error *err)
{
	int result = 0;

	for (size_t i = 0; !result && i < PART_COUNT; i++)
		if (parts[i]->reconfigure)
			result = parts[i]->reconfigure(daemon, daemon->parts[i], file, err);
	return result;
}

void parts_revert(struct daemon *daemon, const struct config *file)
{
	struct error err;

	for (size_t i = 0; i < PART_COUNT; i++)
		if (parts[i]->reconfigure &&
		    parts[i]->reconfigure(daemon, daemon->parts[i], file, &err))
			log_event(LOG_ERR, "%s", err.text);
}

void parts_amend(struct daemon *daemon, struct config *desired)
{
	for (size_t i = 0; i < PART_COUNT; i++)
		if (parts[i]->amend)
			parts[i]->amend(daemon, daemon->parts[i], desired);
}

int parts_follow(struct daemon *daemon, const struct config *next, struct error *err)
{
	int result = 0;

	for (size_t i = 0; !result && i < PART_COUNT; i++)
		if (parts[i]->follow)
			result = parts[i]->follow(daemon, daemon->parts[i], next, err);
	return result;
}

void parts_applied(struct daemon *daemon)
{
	for (size_t i = 0; i < PART_COUNT; i++)
		if (parts[i]->applied)
			parts[i]->applied(daemon, daemon->parts[i]);
}

bool parts_tick(struct daemon *daemon)
{
	bool due = false;

	for (size_t i = 0; i < PART_COUNT; i++)
		if (parts[i]->tick)
			due |= parts[i]->tick(daemon, daemon->parts[i]);
	return due;
}

const char *parts_unready(struct daemon *daemon)
{
	const char *reason = NULL;

	for (size_t i = 0; !reason && i < PART_COUNT; i++)
		if (parts[i]->unready)
			reason = parts[i]->unready(daemon, daemon->parts[i]);
	return reason;
}

void parts_report(struct daemon *daemon, struct snapshot *snapshot)
{
	for (size_t i = 0; i < PART_COUNT; i++)
		if (parts[i]->report)
			parts[i]->report(daemon, daemon->parts[i], snapshot);
}

bool parts_serve(struct daemon *daemon, struct evhttp_request *request, const char *path)
{
	for (size_t i = 0; i < PART_COUNT; i++)
		if (parts[i]->serve && parts[i]->serve(daemon, daemon->parts[i], request, path))
			return true;
	return false;
}

void parts_stop(struct daemon *daemon)
{
	for (size_t i = PART_COUNT; i-- > 0;) {
		if (daemon->parts[i] && parts[i]->stop)
			parts[i]->stop(daemon, daemon->parts[i]);
		free(daemon->parts[i]);
		daemon->parts[i] = NULL;
	}
}
