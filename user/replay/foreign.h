/* Names the files that people mistake for a recording that ringlb reads. */
#pragma once

#include <stddef.h>
#include <stdint.h>

enum {
	FOREIGN_PROBE_SIZE = 512
};

struct foreign_format {
	const char *name; /* completes "the file is ..." */
	const char *remedy;
};

/* From a file's first bytes. Never NULL. */
const struct foreign_format *foreign_identify(const uint8_t *bytes, size_t size);
