/* Looks for a check's `expect` in a stream, however that is cut into pieces. */
#pragma once

#include "health/target.h"

enum {
	EXPECT_MOST_BYTES = 65536
};

/* Zero at first. */
struct expectation {
	size_t seen;
	size_t tail_size;
	char tail[sizeof(
		((struct config_health *)NULL)->expect)]; /* where a match may have begun */
};

/* True once the first EXPECT_MOST_BYTES of the stream are known to hold `text`. */
bool expectation_feed(struct expectation *expectation, const char *text, const void *data,
		      size_t size);

static inline bool expectation_is_spent(const struct expectation *expectation)
{
	return expectation->seen >= EXPECT_MOST_BYTES;
}
