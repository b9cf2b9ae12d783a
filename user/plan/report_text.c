/* A plan for people. */
#include <stdio.h>

#include "plan/change.h"

static int address_width(const struct change *change)
{
	int old = service_table_width(&change->old), new = service_table_width(&change->new);

	return old > new ? old : new;
}

static void print_parties(const struct change *change)
{
	int width = address_width(change);

	printf("\n  %-*s   BEFORE    AFTER    GIVES    TAKES\n", width, "BACKEND");
	for (size_t i = 0; i < change->count; i++) {
		const struct party *party = &change->parties[i];

		printf("  %-*s  %6.2f%%  %6.2f%%  %7u  %7u", width, party->address,
		       100 * party->before, 100 * party->after, party->gives, party->takes);
		if (party->remark)
			printf("  %s", party->remark);
		if (party->old && party->new && party->old->weight != party->new->weight)
			printf("  weight %u to %u", party->old->weight, party->new->weight);
		putchar('\n');
	}
}

static void print_ranges(const struct change *change)
{
	struct slot_range range = { 0 };
	int width = address_width(change);

	printf("\n    FIRST     LAST  %-*s  TO\n", width, "FROM");
	while (change_next_range(change, &range))
		printf("  %7u  %7u  %-*s  %s\n", range.first, range.end - 1, width,
		       range.from ? range.from : "none", range.to ? range.to : "none");
}

static void print_change(const struct change *change, bool ranges)
{
	char summary[256];

	change_summarise(change, summary, sizeof(summary));
	printf("%s: %s\n", change->name, summary);
	for (const char *const *note = change->notes; *note; note++)
		printf("  %s\n", *note);
	if (change->count)
		print_parties(change);
	if (ranges && change->movement.moved)
		print_ranges(change);
}

int plan_print(const struct plan *plan, bool ranges, struct error *err)
{
	bool after_table = false;
	int status = 0;

	if (!plan->count)
		puts("Neither side has a service.");
	for (size_t i = 0; !status && i < plan->count; i++) {
		const struct plan_service *service = &plan->services[i];
		bool may_move = change_may_move(plan, service);
		struct change change;

		if (i && (may_move || after_table))
			putchar('\n');
		after_table = may_move;
		if (!may_move) {
			printf("%s: no slot moves\n", service->new->name);
			continue;
		}
		status = change_build(&change, plan, service, err);
		if (!status)
			print_change(&change, ranges);
		change_release(&change);
	}
	return status;
}
