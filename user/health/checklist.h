/* The distinct checks that a configuration asks for, and which of them each backend has. */
#pragma once

#include "health/scheduler.h"
#include "lib/item_set.h"

struct checklist_service {
	char name[CONFIG_NAME_SIZE];
	struct check_group *group; /* NULL without a check */
	struct check **checks;     /* by backend */
	size_t backend_count;
};

struct checklist {
	struct item_set services; /* in the configuration's order */
	struct item_set groups, checks;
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
