/* libFuzzer's entry point, compiled once for each FUZZ_TARGET of support/fuzz.h. */
#include "support/fuzz.h"

#ifndef FUZZ_TARGET
#define FUZZ_TARGET fuzz_config
#endif

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	FUZZ_TARGET(data, size);
	return 0;
}
