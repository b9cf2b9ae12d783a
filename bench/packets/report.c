/* Prints a line for each case, and draws them all at the end. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "race.h"

enum {
	MOST_RESULTS = 100
};

static struct bench_result results[MOST_RESULTS];
static size_t result_count;
static char **wanted;

const char *cpu_name(void)
{
	static char name[160];
	FILE *info = fopen("/proc/cpuinfo", "re");
	char line[256], model[100] = "unknown CPU", family[10] = "?";

	while (info && fgets(line, sizeof(line), info)) {
		sscanf(line, "model name : %99[^\n<&]", model);
		sscanf(line, "cpu family : %9[0-9]", family);
	}
	if (info)
		fclose(info);
	snprintf(name, sizeof(name), "%s, family %s", model, family);
	return name;
}

/* A word that ends in a full stop stands for the whole title. */
bool report_wants(const char *title)
{
	char sentence[128];

	snprintf(sentence, sizeof(sentence), "%s.", title);
	for (char **word = wanted; *word; word++)
		if (strstr(sentence, *word))
			return true;
	return !*wanted;
}

void report_start(char **words)
{
	wanted = words;
	if (!setting("KATRAN_OBJ"))
		puts("Katran is left out: KATRAN_OBJ does not name its object.");
	printf("Nanoseconds a packet on %s; no NIC. Gross includes the harness.\n"
	       "Katran records every flow. \"Records\" is how many ringlb held, \"no room\" the "
	       "packets it could not record.\n\n"
	       "%-44s %7s %15s %8s %8s %7s %15s %7s %23s\n"
	       "%-44s %7s %7s %7s %8s %8s %7s %7s %7s %7s %5s %17s  %s\n",
	       cpu_name(), "", "", "ringlb", "", "", "over", "Katran", "", "ratio", "", "harness",
	       "gross", "net", "records", "no room", "base", "gross", "net", "missed", "gross",
	       "net (quartiles)", "target, aim");
}

static const char *verdict(const struct bench_result *result)
{
	if (result->net >= result->aim)
		return "both met";
	return result->net >= result->must ? "target met" : "MISSED";
}

void report_add(const struct bench_result *r)
{
	if (result_count < MOST_RESULTS)
		results[result_count++] = *r;
	printf("%-44s %7.1f %7.1f %7.1f %8" PRIu64 " %8" PRIu64, r->title, r->idle, r->ringlb,
	       r->ringlb - r->idle, r->records, r->unrecorded);
	if (r->change)
		printf(" %+6.0f%%", 100 * (r->change - 1));
	else
		printf(" %7s", "-");
	if (r->katran)
		printf(" %7.1f %7.1f %6.1f%% %5.1f %5.1f (%4.1f-%4.1f)", r->katran,
		       r->katran - r->idle, 100 * r->katran_missed, r->gross, r->net, r->net_low,
		       r->net_high);
	if (r->katran && r->must)
		printf("  %g, %g: %s", r->must, r->aim, verdict(r));
	putchar('\n');
	fflush(stdout);
}

void report_end(void)
{
	if (setting("CHART"))
		chart_draw(setting("CHART"), results, result_count);
}
