/* `make bench-lists`: the processor time to read a list file of a million prefixes. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>

#include "config/list_file.h"

enum {
	PREFIXES = 1000000
};

/* In no order, which is the sort's worst case. */
static void write_list(FILE *to, int family)
{
	unsigned seed = 1;

	for (int n = 0; n < PREFIXES; n++) {
		struct address address = { .family = family };

		for (size_t i = 0; i < address_size(&address); i++)
			address.bytes[i] = rand_r(&seed);
		fprintf(to, "%s\n",
			PREFIX_TEXT(&((struct prefix){ address, family == AF_INET ? 32 : 64 })));
	}
	fflush(to);
}

static void measure_list(const char *form, int family)
{
	FILE *file = fdopen(memfd_create("list", 0), "w");
	struct prefix_list *list;
	struct error err;
	char path[32];
	clock_t start;

	if (!file) {
		perror("memfd_create");
		exit(EXIT_FAILURE);
	}
	write_list(file, family);
	snprintf(path, sizeof(path), "/proc/self/fd/%d", fileno(file));
	start = clock();
	if (list_file_load(path, &list, &err)) {
		fprintf(stderr, "%s\n", err.text);
		exit(EXIT_FAILURE);
	}
	printf("%s  %4.1f MB  %6.1f ms\n", form, (double)ftell(file) / 1e6,
	       (double)(clock() - start) * 1000 / CLOCKS_PER_SEC);
	prefix_list_release(list);
	fclose(file);
}

int main(void)
{
	printf("Reading a list file of %d prefixes\n", PREFIXES);
	measure_list("IPv4", AF_INET);
	measure_list("IPv6", AF_INET6);
	return 0;
}
