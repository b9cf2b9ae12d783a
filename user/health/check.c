#include "health/check.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "lib/clock.h"
#include "lib/log.h"

void verdict_set_reason(struct verdict *verdict, const char *reason)
{
	free(verdict->reason);
	verdict->reason = reason && reason[0] ? strdup(reason) : NULL;
}

static uint32_t results_to_turn(const struct check *check, bool passed)
{
	const struct config_health *health = &check->key.group->key.method.health;

	if (check->verdict.health == HEALTH_UNKNOWN ||
	    (passed && (!check->verdict.proven || check->evidence.down_unseen)))
		return 1;
	return passed ? health->rise : health->fall;
}

static void turn(struct check *check, enum backend_health health)
{
	check->verdict.health = health;
	check->verdict.since = time(NULL);
	check->evidence.down_at = clock_now_ms();
	check->evidence.blamed_at = 0;
}

bool check_record(struct check *check, bool passed, const char *reason)
{
	enum backend_health result = passed ? HEALTH_UP : HEALTH_DOWN;
	struct verdict *verdict = &check->verdict;
	bool turns = result != verdict->health && ++check->streak >= results_to_turn(check, passed);

	if (turns)
		turn(check, result);
	if (result == verdict->health) {
		check->streak = 0;
		check->evidence.down_unseen = false;
		verdict->proven |= passed;
		verdict_set_reason(verdict, reason);
	} else if (verdict->health == HEALTH_UP) {
		verdict_set_reason(verdict, NULL);
	}
	return turns;
}

void check_observe(struct check *check, enum probe_result result, int64_t now)
{
	struct evidence *evidence = &check->evidence;

	evidence->cut_offs = result == PROBE_CUT_OFF ? evidence->cut_offs + 1 : 0;
	evidence->answered = result == PROBE_FAILED;
	if (result == PROBE_PASSED) {
		evidence->passing_since = evidence->passing_since ?: now;
		evidence->last_pass = check->started;
		evidence->failing_since = 0;
	} else {
		evidence->failing_since = evidence->failing_since ?: check->started;
		evidence->last_failure = check->started;
		evidence->passing_since = 0;
	}
	if (result == PROBE_CUT_OFF)
		check->streak = 0;
	if (result != PROBE_CUT_OFF && check->verdict.health != HEALTH_DOWN)
		evidence->blamed_at = 0;
}

bool check_is_cut_off(const struct check *check)
{
	return check->evidence.cut_offs &&
	       check->evidence.cut_offs >= check->key.group->key.method.health.fall;
}

void check_pass_over(struct check *check)
{
	turn(check, HEALTH_DOWN);
	check->evidence.down_unseen = true;
}

void check_log_verdict(const struct check *check)
{
	const char *backend = CHECK_BACKEND_TEXT(check);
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
