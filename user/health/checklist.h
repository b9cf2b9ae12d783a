/* The distinct checks that a configuration asks for, and which of them each backend has. */
#pragma once

#include "health/scheduler.h"
#include "lib/item_set.h"

struct checklist_member {
	struct check *check;
	bool takes_flows; /* while it is up */
	enum open_flows open_flows;
};

struct checklist_service {
	char name[CONFIG_NAME_SIZE];
	struct check_group *group;        /* NULL without a check */
	struct checklist_member *members; /* by backend */
	size_t member_count;
	uint32_t on_down;
	uint64_t reviewed; /* the checklist's `generation` at the last review */

	/* Kept by open_flows_review(). */
	bool has_nobody;
	bool in_doubt; /* further results may let some flows move */
	bool changed;  /* a member's `open_flows` has; the owner clears it */
	int64_t recovered_at;
	int64_t next_change; /* by time alone, or INT64_MAX */
};

struct checklist {
	struct item_set services; /* in the configuration's order */
	struct item_set groups, checks;
	uint64_t generation; /* the owner raises it when a verdict turns */
};

void checklist_init(struct checklist *checklist);
void checklist_clear(struct checklist *checklist);

/* Adds the new checks to `scheduler`, and removes those that are gone. A backend whose check was
 * edited keeps its verdict. Zero, or -ENOMEM with nothing changed. */
int checklist_follow(struct checklist *checklist, const struct config *config,
		     struct scheduler *scheduler);

/* As health_verdict(). */
void checklist_verdict(const struct checklist *checklist, size_t service, size_t backend,
		       struct health_verdict *out);
