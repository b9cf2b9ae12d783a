#include "health/open_flows.h"

#include <sys/param.h>

/* The time that the present runs of passes in a service cover. */
struct witness {
	int64_t from, to;
};

static struct witness find_witness(const struct checklist_service *service)
{
	struct witness witness = { .from = INT64_MAX };

	for (size_t i = 0; i < service->member_count; i++) {
		const struct evidence *evidence = &service->members[i].check->evidence;

		if (!evidence->passing_since)
			continue;
		witness.from = MIN(witness.from, evidence->passing_since);
		witness.to = MAX(witness.to, evidence->last_pass);
	}
	return witness;
}

static void note_outage(struct checklist_service *service, int64_t now)
{
	bool has_nobody = true;

	for (size_t i = 0; has_nobody && i < service->member_count; i++)
		has_nobody = !service->members[i].takes_flows ||
			     service->members[i].check->verdict.health == HEALTH_DOWN;
	if (service->has_nobody && !has_nobody)
		service->recovered_at = now;
	service->has_nobody = has_nobody;
}

static bool is_to_blame(const struct evidence *evidence, struct witness witness)
{
	return evidence->failing_since &&
	       (evidence->answered ||
		(witness.from <= evidence->last_failure && witness.to >= evidence->failing_since));
}

static enum open_flows follow_on_down(struct checklist_service *service,
				      const struct evidence *evidence, int64_t now)
{
	int64_t end = evidence->down_at + service->on_down;

	/* Nothing is known against a backend that cannot be reached, and the link may return. */
	if (service->on_down == CONFIG_FOREVER || evidence->down_unseen)
		return OPEN_FLOWS_KEEP_TCP;
	if (!service->on_down || now >= end)
		return OPEN_FLOWS_MOVE;
	service->next_change = MIN(service->next_change, end);
	return OPEN_FLOWS_KEEP_TCP;
}

static enum open_flows judge(struct checklist_service *service, struct check *check,
			     struct witness witness, int64_t now)
{
	struct evidence *evidence = &check->evidence;
	bool down = check->verdict.health == HEALTH_DOWN;

	if ((down || check_is_cut_off(check)) && is_to_blame(evidence, witness))
		evidence->blamed_at = evidence->last_failure;
	/* Without a verdict, one that the last daemon left down stays down. */
	if (!down)
		return check->verdict.health == HEALTH_UNKNOWN ? OPEN_FLOWS_KEEP_ALL
							       : OPEN_FLOWS_MOVE;
	if (service->has_nobody || (!check->verdict.proven && evidence->answered) ||
	    evidence->blamed_at > service->recovered_at)
		return follow_on_down(service, evidence, now);
	service->in_doubt = true;
	return OPEN_FLOWS_KEEP_ALL;
}

void open_flows_review(struct checklist_service *service, int64_t now)
{
	struct witness witness = find_witness(service);

	note_outage(service, now);
	service->in_doubt = false;
	service->next_change = INT64_MAX;
	for (size_t i = 0; i < service->member_count; i++) {
		struct checklist_member *member = &service->members[i];
		enum open_flows open_flows = judge(service, member->check, witness, now);

		service->changed |= open_flows != member->open_flows;
		member->open_flows = open_flows;
	}
}
