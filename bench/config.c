/* `make bench-config`: the processor time to read 1,000 services of 100 backends. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "config/config.h"

enum {
	SERVICES = 1000,
	BACKENDS = 100,
	RUNS = 11
};

static void write_file(FILE *to, bool weighted)
{
	fputs("services:\n", to);
	for (int s = 0; s < SERVICES; s++) {
		fprintf(to,
			"  - name: s%d\n    address: 198.18.%d.%d\n    port: 80\n    backends:\n",
			s, s / 250, s % 250 + 1);
		for (int b = 1; b <= BACKENDS; b++) {
			fprintf(to, "      - %s10.%d.%d.%d\n", weighted ? "address: " : "", s / 250,
				s % 250, b);
			if (weighted)
				fprintf(to, "        weight: %d\n", b);
		}
	}
}

static double milliseconds_to_parse(const char *text, size_t size)
{
	clock_t start = clock();
	struct config *config;
	struct error err;

	if (config_parse("benchmark", text, size, &config, &err)) {
		fprintf(stderr, "%s\n", err.text);
		exit(EXIT_FAILURE);
	}
	config_free(config);
	return (double)(clock() - start) * 1000 / CLOCKS_PER_SEC;
}

static void measure(const char *form, bool weighted)
{
	double total = 0;
	char *text;
	size_t size;
	FILE *to = open_memstream(&text, &size);

	if (!to) {
		perror("open_memstream");
		exit(EXIT_FAILURE);
	}
	write_file(to, weighted);
	fclose(to);
	for (int run = 0; run < RUNS; run++)
		total += milliseconds_to_parse(text, size);
	printf("%-20s %4.1f MB  %6.1f ms\n", form, (double)size / 1e6, total / RUNS);
	free(text);
}

int main(void)
{
	printf("Reading %d services of %d backends, mean of %d runs\n", SERVICES, BACKENDS, RUNS);
	measure("addresses alone", false);
	measure("address and weight", true);
	return 0;
}
