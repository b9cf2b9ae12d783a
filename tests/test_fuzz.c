/* The fuzzers' seeds and findings, whole and with seeded damage, under the fuzzers' own checks. */
#include <glob.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <string.h>

#include <cmocka.h>

#include "support/fuzz.h"

enum {
	LARGEST_INPUT = 8192,
	ROUNDS = 300
};

struct target {
	const char *name;
	bool (*run)(const uint8_t *data, size_t size);
};

/* In a block of its exact size, so that the sanitizer sees a read past the end. */
static bool run_copy(const struct target *target, const uint8_t *data, size_t size)
{
	uint8_t *copy = malloc(size ?: 1);
	bool accepted;

	assert_non_null(copy);
	accepted = target->run(memcpy(copy, data, size), size);
	free(copy);
	return accepted;
}

static void run_damaged(const struct target *target, const uint8_t *data, size_t size)
{
	unsigned seed = size;
	uint8_t copy[LARGEST_INPUT];

	for (int round = 0; size && round < ROUNDS; round++) {
		size_t at = rand_r(&seed) % size;

		memcpy(copy, data, size);
		copy[at] = round % 2 ? rand_r(&seed) : data[rand_r(&seed) % size];
		run_copy(target, copy, round % 3 ? size : at);
	}
}

static void run_file(const struct target *target, const char *path)
{
	uint8_t data[LARGEST_INPUT];
	FILE *file = fopen(path, "re");
	size_t size;

	assert_non_null(file);
	size = fread(data, 1, sizeof(data), file);
	assert_true(feof(file));
	fclose(file);
	if (run_copy(target, data, size) != !strncmp(basename(path), "good-", 5))
		fail_msg("%s: exactly the files named good-* must be accepted", path);
	run_damaged(target, data, size);
}

static void corpus_breaks_no_promise(void **state)
{
	const struct target *target = *state;
	char pattern[64];
	glob_t found;

	snprintf(pattern, sizeof(pattern), "tests/fuzz/corpus/%s/*", target->name);
	assert_int_equal(glob(pattern, 0, NULL, &found), 0);
	for (size_t i = 0; i < found.gl_pathc; i++)
		run_file(target, found.gl_pathv[i]);
	globfree(&found);
}

#define CORPUS(reader)                                                                             \
	{                                                                                          \
		.name = #reader "_corpus_breaks_no_promise",                                       \
		.test_func = corpus_breaks_no_promise, .initial_state = &(struct target)           \
		{                                                                                  \
#reader, fuzz_##reader                                                     \
		}                                                                                  \
	}

int main(void)
{
	const struct CMUnitTest tests[] = {
		CORPUS(config),    CORPUS(ipvs),    CORPUS(keepalived), CORPUS(list),
		CORPUS(recording), CORPUS(request), CORPUS(sync),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
