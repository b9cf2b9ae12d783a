/* A plan as a picture: a ring for each service that may change, or for the only one. */
#include <errno.h>
#include <stdlib.h>

#include "lib/text.h"
#include "plan/change.h"
#include "plan/svg/picture.h"

enum {
	MOST_RINGS = 20
};

static int draw_change(struct picture *picture, const struct change *change)
{
	struct picture_backend *backends = calloc(change->count + 1, sizeof(*backends));
	struct picture_ring ring = { .title = change->name,
				     .size = change->size,
				     .before = change->before,
				     .after = change->after,
				     .backends = backends,
				     .count = change->count };
	int status;

	if (!backends)
		return -ENOMEM;
	change_summarise(change, ring.summary, sizeof(ring.summary));
	for (size_t i = 0; i < change->count; i++) {
		const struct party *party = &change->parties[i];

		backends[i] =
			(struct picture_backend){ party->address,
						  (party->new ? party->new : party->old)->name,
						  party->remark, party->before, party->after };
	}
	status = picture_add(picture, &ring);
	free(backends);
	return status;
}

static int draw_service(struct picture *picture, const struct plan *plan,
			const struct plan_service *service, struct error *err)
{
	struct change change;
	int status = change_build(&change, plan, service, err);

	if (!status && draw_change(picture, &change))
		status = error_set(err, -ENOMEM, "out of memory");
	change_release(&change);
	return status;
}

static void note_the_rest(struct picture *picture, size_t still, size_t changed)
{
	char note[128];

	if (changed > MOST_RINGS) {
		snprintf(note, sizeof(note),
			 "Not drawn: %zu more that change; --service picks one.",
			 changed - MOST_RINGS);
		picture_add_note(picture, note);
	}
	if (still || !changed) {
		snprintf(note, sizeof(note), "No slot moves in %zu %sservice%s.", still,
			 changed ? "other " : "", plural(still));
		picture_add_note(picture, note);
	}
}

int plan_print_svg(const struct plan *plan, struct error *err)
{
	struct picture *picture = picture_new();
	size_t changed = 0;
	int status = 0;

	if (!picture)
		return error_set(err, -ENOMEM, "out of memory");
	for (size_t i = 0; !status && i < plan->count; i++)
		if ((plan->count == 1 || change_may_move(plan, &plan->services[i])) &&
		    changed++ < MOST_RINGS)
			status = draw_service(picture, plan, &plan->services[i], err);
	note_the_rest(picture, plan->count - changed, changed);
	if (!status && picture_write(picture, stdout))
		status = error_set(err, -ENOMEM, "out of memory");
	picture_free(picture);
	return status;
}
