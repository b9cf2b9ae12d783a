/* Turns probes' results into verdicts, and tells the log, the run directory and the daemon. */
#include "health/health.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "health/open_flows.h"
#include "health/verdict_file.h"
#include "lib/clock.h"
#include "lib/log.h"

enum {
	GATHER_MS = 5,
	REVIEW_MS = 100,
	LONGEST_GATHER_MS = 250,
	SAVE_REST_FACTOR = 20,
	WARNING_PAUSE_MS = 60000,
};

struct health {
	struct scheduler scheduler;
	struct checklist checklist;
	struct health_totals totals;
	char *run_dir;
	bool followed, unsaved;
	bool turned;   /* something has changed that the daemon has not been told of */
	bool hurried;  /* and `announce` is set for that */
	bool in_doubt; /* some service is */
	struct event *announce, *expiry, *save;
	int64_t next_announce, next_save, next_probe_warning;
	void (*changed)(void *context);
	void *context;
};

static bool may_warn(int64_t *next_warning)
{
	int64_t now = clock_now_ms();

	if (now < *next_warning)
		return false;
	*next_warning = now + WARNING_PAUSE_MS;
	return true;
}

static void save_now(struct health *health)
{
	int64_t start = clock_now_ms(), end;

	verdict_file_save(health->run_dir, &health->checklist);
	health->unsaved = false;
	end = clock_now_ms();
	health->next_save = end + SAVE_REST_FACTOR * (end - start > 1 ? end - start : 0);
}

static void on_save(evutil_socket_t fd, short events, void *health)
{
	(void)fd, (void)events;
	save_now(health);
}

/* A small file is written at once. A large one waits, so that writing takes little of the loop. */
static void save_soon(struct health *health)
{
	if (!health->run_dir)
		return;
	health->unsaved = true;
	if (!evtimer_pending(health->save, NULL))
		clock_arm(health->save, health->next_save - clock_now_ms());
}

static void note_turn(struct health *health, const struct check *check)
{
	check_log_verdict(check);
	health->checklist.generation++;
	health->turned = true;
	save_soon(health);
}

/* While other backends can be reached, the share of one that cannot must not go on being lost. */
static void pass_over_unreachable(struct health *health, struct checklist_service *service)
{
	for (size_t i = 0; i < service->member_count; i++) {
		struct check *check = service->members[i].check;

		if (check->verdict.health == HEALTH_DOWN || !check_is_cut_off(check) ||
		    !check->evidence.blamed_at)
			continue;
		check_pass_over(check);
		note_turn(health, check);
		health->in_doubt = true;
	}
}

static void review(struct health *health, int64_t now)
{
	int64_t next_change = INT64_MAX;

	health->in_doubt = false;
	for (size_t i = 0; i < health->checklist.services.count; i++) {
		struct checklist_service *service = health->checklist.services.items[i];

		open_flows_review(service, now);
		pass_over_unreachable(health, service);
		health->in_doubt |= service->in_doubt;
		health->turned |= service->changed;
		service->changed = false;
		next_change = MIN(next_change, service->next_change);
	}
	if (next_change < INT64_MAX)
		clock_arm(health->expiry, next_change - now);
}

/* After acting on verdicts the daemon rests for as long as that took; else, while thousands come
 * in, it would do nothing but act and their probes would time out. */
static void on_announce(evutil_socket_t fd, short events, void *context)
{
	struct health *health = context;
	int64_t start = clock_now_ms(), taken;

	(void)fd, (void)events;
	health->hurried = false;
	review(health, start);
	if (health->turned) {
		health->turned = false;
		save_soon(health);
		if (health->changed)
			health->changed(health->context);
	}
	taken = clock_now_ms() - start;
	health->next_announce =
		start + taken + (taken < LONGEST_GATHER_MS ? taken : LONGEST_GATHER_MS);
	event_base_update_cache_time(health->scheduler.prober.base);
}

/* With nothing new but evidence there is less hurry, and reviews take a smaller share. */
static void announce_soon(struct health *health)
{
	int64_t rest = health->next_announce - clock_now_ms();

	if (health->turned && !health->hurried) {
		health->hurried = true;
		clock_arm(health->announce, MAX(rest, GATHER_MS));
	} else if (!evtimer_pending(health->announce, NULL)) {
		clock_arm(health->announce, MAX(rest, REVIEW_MS));
	}
}

static void note_unsent(struct health *health, struct check *check, const char *reason, bool shown)
{
	health->totals.postponed++;
	if (shown)
		verdict_set_reason(&check->verdict, reason);
	if (may_warn(&health->next_probe_warning))
		log_event(LOG_WARNING, "cannot probe backend %s of %s, which stays as it is: %s",
			  CHECK_BACKEND_TEXT(check), check->service, reason);
}

static void on_result(void *context, struct check *check, enum probe_result result,
		      const char *reason)
{
	enum backend_health before = check->verdict.health;
	struct health *health = context;

	if (result == PROBE_UNSENT)
		return note_unsent(health, check, reason, before == HEALTH_UNKNOWN);
	check_observe(check, result, clock_now_ms());
	health->totals.passed += result == PROBE_PASSED;
	health->totals.failed += probe_is_failure(result);
	if (result == PROBE_CUT_OFF)
		note_unsent(health, check, reason, before != HEALTH_DOWN);
	else if (check_record(check, result == PROBE_PASSED, reason))
		note_turn(health, check);
	if (health->turned || health->in_doubt ||
	    (check_is_cut_off(check) && before != HEALTH_DOWN))
		announce_soon(health);
}

static void on_crowded(void *context)
{
	struct health *health = context;

	health->totals.postponed++;
	if (may_warn(&health->next_probe_warning))
		log_event(LOG_WARNING,
			  "health checks run late, with %zu sockets open; raise the hard limit on "
			  "open files",
			  health->scheduler.held[PROBE_DESCRIPTORS]);
}

int health_new(struct event_base *base, struct routes *routes, const char *run_dir,
	       void (*changed)(void *context), void *context, struct health **out,
	       struct error *err)
{
	struct health *health = calloc(1, sizeof(*health));
	int result;

	if (!health)
		return error_system(err, -ENOMEM, "cannot start the health checks");
	checklist_init(&health->checklist);
	health->changed = changed;
	health->context = context;
	health->scheduler =
		(struct scheduler){ .result = on_result, .crowded = on_crowded, .context = health };
	health->announce = evtimer_new(base, on_announce, health);
	health->save = evtimer_new(base, on_save, health);
	health->expiry = evtimer_new(base, on_announce, health);
	if (!health->announce || !health->expiry || !health->save ||
	    (run_dir && !(health->run_dir = strdup(run_dir))))
		result = error_system(err, -ENOMEM, "cannot start the health checks");
	else
		result = scheduler_open(&health->scheduler, base, routes, err);
	if (result)
		health_free(health);
	else
		*out = health;
	return result;
}

void health_free(struct health *health)
{
	if (!health)
		return;
	if (health->unsaved)
		save_now(health);
	checklist_clear(&health->checklist);
	scheduler_close(&health->scheduler);
	if (health->save)
		event_free(health->save);
	if (health->expiry)
		event_free(health->expiry);
	if (health->announce)
		event_free(health->announce);
	free(health->run_dir);
	free(health);
}

void health_forget(struct health *health)
{
	if (health->run_dir)
		verdict_file_remove(health->run_dir);
}

int health_follow(struct health *health, const struct config *config, struct error *err)
{
	bool had_checks = health->checklist.checks.count, was_turned;
	struct error problem;

	if (checklist_follow(&health->checklist, config, &health->scheduler))
		return error_system(err, -ENOMEM, "cannot set up the health checks");
	scheduler_follow(&health->scheduler, config);
	if (!health->followed && health->run_dir &&
	    verdict_file_adopt(health->run_dir, &health->checklist, &problem))
		log_event(LOG_WARNING, "%s; every backend is judged afresh", problem.text);
	/* A backend that has left must not find its old verdict when it comes back. */
	if (had_checks || !health->followed)
		save_soon(health);
	health->followed = true;
	/* The caller is about to act on the verdicts, and so need not be told of them. */
	was_turned = health->turned;
	review(health, clock_now_ms());
	health->turned = was_turned;
	return 0;
}

void health_verdict(const struct health *health, size_t service, size_t backend,
		    struct health_verdict *out)
{
	checklist_verdict(&health->checklist, service, backend, out);
}

void health_totals(const struct health *health, struct health_totals *out)
{
	*out = health->totals;
	out->checks = health->checklist.checks.count;
}
