#include "health/check.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lib/log.h"

void verdict_set_reason(struct verdict *verdict, const char *reason)
{
	free(verdict->reason);
	verdict->reason = reason && reason[0] ? strdup(reason) : NULL;
}

static uint32_t results_to_turn(const struct check *check, bool passed)
{
	const struct config_health *health = &check->key.group->key.method.health;

	if (check->verdict.health == HEALTH_UNKNOWN || (passed && !check->verdict.proven))
		return 1;
	return passed ? health->rise : health->fall;
}

bool check_record(struct check *check, bool passed, const char *reason)
{
	enum backend_health result = passed ? HEALTH_UP : HEALTH_DOWN;
	struct verdict *verdict = &check->verdict;
	bool turns = result != verdict->health && ++check->streak >= results_to_turn(check, passed);

	if (turns) {
		verdict->health = result;
		verdict->since = time(NULL);
	}
	if (result == verdict->health) {
		check->streak = 0;
		verdict->proven |= passed;
		verdict_set_reason(verdict, reason);
	}
	return turns;
}

void check_log_verdict(const struct check *check)
{
	const char *backend = ADDRESS_TEXT(&check->key.backend);
	uint32_t others = check->service_count - 1;
	char more[48] = "";

	if (others)
		snprintf(more, sizeof(more), " and %u more service%s", others,
			 others == 1 ? "" : "s");
	if (check->verdict.health == HEALTH_UP)
		log_event(LOG_NOTICE, "backend %s of %s%s is up", backend, check->service, more);
	else
		log_event(LOG_WARNING, "backend %s of %s%s is down: %s", backend, check->service,
			  more, check->verdict.reason ?: "");
}
