/* What the fuzzers do with one input. Each aborts where a reader breaks its promise, and returns
 * whether the input was accepted. `make fuzz` drives them; test_fuzz replays what it has found. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#define FUZZ_EXPECT(condition)                                                                     \
	((condition) ? (void)0                                                                     \
		     : (fprintf(stderr, "%s:%d: not so: %s\n", __FILE__, __LINE__, #condition),    \
			abort()))

bool fuzz_config(const uint8_t *data, size_t size);
bool fuzz_ipvs(const uint8_t *data, size_t size);
bool fuzz_keepalived(const uint8_t *data, size_t size);
bool fuzz_list(const uint8_t *data, size_t size);
bool fuzz_recording(const uint8_t *data, size_t size);
bool fuzz_request(const uint8_t *data, size_t size);
bool fuzz_sync(const uint8_t *data, size_t size);
