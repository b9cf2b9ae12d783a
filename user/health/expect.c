#include "health/expect.h"

#include <string.h>
#include <sys/param.h>

bool expectation_feed(struct expectation *expectation, const char *text, const void *data,
		      size_t size)
{
	size_t length = strlen(text);
	char window[4096];

	while (size && !expectation_is_spent(expectation)) {
		size_t room = sizeof(window) - expectation->tail_size;
		size_t taken = MIN(MIN(size, room), EXPECT_MOST_BYTES - expectation->seen);
		size_t filled = expectation->tail_size + taken;

		memcpy(mempcpy(window, expectation->tail, expectation->tail_size), data, taken);
		if (memmem(window, filled, text, length))
			return true;
		expectation->tail_size = MIN(filled, length);
		memcpy(expectation->tail, window + filled - expectation->tail_size,
		       expectation->tail_size);
		expectation->seen += taken;
		data = (const char *)data + taken;
		size -= taken;
	}
	return false;
}
